// Package flowv1 is generated from proto/mrh/flow/v1/flow.proto.
package flowv1

//go:generate go run ../internal/protogen ../../proto mrh/flow/v1/flow.proto
