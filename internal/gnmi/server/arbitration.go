package server

import (
	"fmt"
	"sync"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi_ext"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/durationpb"
)

// Limits of master arbitration.
const (
	MaxRoles  = 256
	maxRoleID = 255
)

// An arbiter implements gNMI master arbitration: in each role, only the highest election ID may Set.
type arbiter struct {
	mu      sync.Mutex
	masters map[string]master // by role
}

type master struct {
	high, low uint64
	lastSet   time.Time
}

// admit refuses an election ID below that of the role's master, and otherwise makes the client the master. A
// Set without an election ID is always admitted.
func (a *arbiter) admit(claim *gnmi_ext.MasterArbitration) error {
	if claim == nil {
		return nil
	}
	role, id := claim.GetRole().GetId(), claim.GetElectionId()
	if id == nil {
		return errorf(codes.InvalidArgument, "the master_arbitration extension has no election_id")
	}
	if len(role) > maxRoleID {
		return errorf(codes.InvalidArgument, "a role's id has at most %d bytes", maxRoleID)
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	m, known := a.masters[role]
	if !known && len(a.masters) == MaxRoles {
		return errorf(codes.ResourceExhausted, "the limit of %d roles is reached", MaxRoles)
	}
	if id.GetHigh() < m.high || id.GetHigh() == m.high && id.GetLow() < m.low {
		return m.refusal(role)
	}
	a.masters[role] = master{id.GetHigh(), id.GetLow(), time.Now()}
	return nil
}

// refusal has two details: the master's election ID, and the time since its last Set.
// With them, replicas can tell that their master has died without talking to each other.
func (m master) refusal(role string) error {
	text := fmt.Sprintf("not the master of the role %q, whose election ID is {high: %d, low: %d}", role, m.high, m.low)
	s, err := status.New(codes.PermissionDenied, text).WithDetails(
		&gnmi_ext.Uint128{High: m.high, Low: m.low}, durationpb.New(time.Since(m.lastSet)))
	if err != nil {
		return withCode(codes.Internal, err)
	}
	return s.Err()
}
