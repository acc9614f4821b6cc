package protocols

import "github.com/larchmesh/larch/routed/tree"

func init() { all = append(all, tree.Protocol()) }
