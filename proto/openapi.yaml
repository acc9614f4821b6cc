openapiOptions:
  file:
    # The merged document takes its heading from the first file.
    - file: larch/v1/common.proto
      option:
        info:
          title: Larch
          version: v1
          description: >-
            The REST API of a Larch mesh node. On loopback it needs no token.
            Streams are server-sent events, each with one message as its data.
        securityDefinitions:
          security:
            token:
              type: TYPE_API_KEY
              in: IN_HEADER
              name: Authorization
              description: '"Bearer " and a token from "larch token show".'
        security:
          - securityRequirement:
              token: {}
  method:
    - method: larch.v1.MessageService.StreamEvents
      option:
        produces: [text/event-stream]
    - method: larch.v1.RadioService.StreamFrames
      option:
        produces: [text/event-stream]
