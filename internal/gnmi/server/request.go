package server

import (
	"cmp"
	"context"
	"slices"

	"github.com/openconfig/gnmi/proto/gnmi"
	"github.com/openconfig/gnmi/proto/gnmi_ext"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/proto"

	"github.com/mrh-nos/mrh-nos/internal/gnmi/extension"
)

var encodings = []gnmi.Encoding{gnmi.Encoding_JSON, gnmi.Encoding_JSON_IETF, gnmi.Encoding_PROTO}

func (h handlers) Capabilities(_ context.Context, req *gnmi.CapabilityRequest) (*gnmi.CapabilityResponse, error) {
	if len(req.GetExtension()) > 0 {
		return nil, unsupportedExtension(req.GetExtension()[0], "Capabilities")
	}
	m := h.schema.Module
	version, _ := proto.GetExtension(gnmi.File_github_com_openconfig_gnmi_proto_gnmi_gnmi_proto.Options(), gnmi.E_GnmiService).(string)
	return &gnmi.CapabilityResponse{
		SupportedModels:    []*gnmi.ModelData{{Name: m.Name, Organization: m.Organization, Version: m.Revision}},
		SupportedEncodings: encodings,
		GNMIVersion:        version,
	}, nil
}

// A readRequest is what Get and Subscribe have in common.
type readRequest interface {
	GetEncoding() gnmi.Encoding
	GetUseModels() []*gnmi.ModelData
}

// checkRead returns the depth that a request asks for.
func (s *Server) checkRead(req readRequest, paths int, extensions []*gnmi_ext.Extension) (depth int, err error) {
	if !slices.Contains(encodings, req.GetEncoding()) {
		return 0, errorf(codes.Unimplemented, "the encoding %s is not supported: use JSON, JSON_IETF or PROTO", req.GetEncoding())
	}
	if paths > MaxPaths {
		return 0, errorf(codes.ResourceExhausted, "%d paths are more than the limit of %d", paths, MaxPaths)
	}
	for _, m := range req.GetUseModels() {
		if m.GetName() != s.schema.Module.Name {
			return 0, errorf(codes.Unimplemented, "the model %.80q is not supported: the only one is %s", m.GetName(), s.schema.Module.Name)
		}
	}
	for _, e := range extensions {
		if e.GetDepth() == nil {
			return 0, unsupportedExtension(e, "Get and Subscribe")
		}
		depth = int(e.GetDepth().GetLevel())
	}
	return depth, nil
}

func unsupportedExtension(e *gnmi_ext.Extension, calls string) error {
	name, m := "empty", e.ProtoReflect()
	if field := m.WhichOneof(m.Descriptor().Oneofs().Get(0)); field != nil {
		name = string(field.Name())
	}
	return errorf(codes.Unimplemented, "the %s extension is not supported in %s", name, calls)
}

// replyPrefix echoes the target and origin. The paths of a reply start at the root.
func replyPrefix(prefix, path *gnmi.Path) *gnmi.Path {
	origin := cmp.Or(prefix.GetOrigin(), path.GetOrigin())
	if origin == "" && prefix.GetTarget() == "" {
		return nil
	}
	return &gnmi.Path{Origin: origin, Target: prefix.GetTarget()}
}

// storedNumber returns which configuration of the history a request names.
func storedNumber(extensions []*gnmi_ext.Extension) (uint64, error) {
	number, err := extension.StoredNumber(extensions)
	return number, withCode(codes.InvalidArgument, err)
}
