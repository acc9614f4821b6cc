openapiOptions:
  file:
    # The merged document takes its heading from the first file.
    - file: larch/v1/common.proto
      option:
        info:
          title: Larch
          version: v1
          description: The REST API of a Larch mesh node.
