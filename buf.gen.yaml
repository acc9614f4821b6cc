version: v2
inputs:
  - directory: proto
plugins:
  - local: [go, -C, tools/gen, tool, protoc-gen-go]
    out: proto
    opt: paths=source_relative
  - local: [go, -C, tools/gen, tool, protoc-gen-go-grpc]
    out: proto
    opt: paths=source_relative
  - local: [go, -C, tools/gen, tool, protoc-gen-grpc-gateway]
    out: proto
    opt: paths=source_relative
  - local: [go, -C, tools/gen, tool, protoc-gen-openapiv2]
    out: proto
    strategy: all
    opt: [allow_merge=true, merge_file_name=larch, openapi_configuration=../../proto/openapi.yaml, disable_service_tags=false]
