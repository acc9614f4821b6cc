package protocols

import "github.com/larchmesh/larch/routed/ll2"

func init() { all = append(all, ll2.Protocol()) }
