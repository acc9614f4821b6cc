package protocols

import "github.com/larchmesh/larch/routed/flood"

func init() { all = append(all, flood.Protocol()) }
