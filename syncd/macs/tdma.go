package macs

import "github.com/larchmesh/larch/syncd/tdma"

func init() { all = append(all, tdma.Kind()) }
