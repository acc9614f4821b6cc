// Package proto holds Larch's schema. The Go types and gRPC clients are in
// proto/larch/v1.
package proto

import _ "embed"

// OpenAPI describes the REST API, as an OpenAPI 2 document in JSON.
//
//go:embed larch.swagger.json
var OpenAPI string
