// Package linkstatev1 is generated from proto/mrh/linkstate/v1/linkstate.proto.
package linkstatev1

//go:generate go run ../../../../gen/internal/protogen ../../../../proto mrh/linkstate/v1/linkstate.proto
