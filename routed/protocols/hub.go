package protocols

import "github.com/larchmesh/larch/routed/hub"

func init() { all = append(all, hub.Protocol()) }
