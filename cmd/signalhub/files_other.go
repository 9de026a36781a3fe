//go:build !unix

package main

import "math"

func socketRoom() int { return math.MaxInt32 }
