package protocols

import "github.com/larchmesh/larch/routed/vector"

func init() { all = append(all, vector.Protocol()) }
