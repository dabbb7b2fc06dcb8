// Package sessionv1 is generated from proto/mrh/session/v1/session.proto.
package sessionv1

//go:generate go run ../../../../gen/internal/protogen ../../../../proto mrh/session/v1/session.proto
