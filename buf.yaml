version: v2
modules:
  - path: proto
  - path: .cache/protodeps # written by "make generate"
    lint:
      ignore: [.cache/protodeps]
lint:
  use: [STANDARD, COMMENTS]
  except:
    # Methods return the resource itself, so that REST replies have no wrapper,
    # and the services behind the gateway share its request types.
    - RPC_REQUEST_RESPONSE_UNIQUE
    - RPC_REQUEST_STANDARD_NAME
    - RPC_RESPONSE_STANDARD_NAME
breaking:
  use: [FILE]
