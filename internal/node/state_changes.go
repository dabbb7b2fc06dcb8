//go:build linux

package node

import (
	"time"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
)

// RecordsChanged implements gnmiserver.Backend.
func (b *backend) RecordsChanged() {
	b.server.Changed(yangconv.Path("node", "state", "last-change"), yangconv.Path("node", "state", "pending-commit"), yangconv.Path("history"))
}

func nanoseconds(t time.Time) *uint64 { return new(uint64(max(0, t.UnixNano()))) }

func (r *report) changes(out *gen.Mrh_Mrh_Node_State) {
	if last, found := r.backend.server.LastChange(); found {
		out.LastChange = &gen.Mrh_Mrh_Node_State_LastChange{Time: nanoseconds(last.Time), User: yangconv.Leaf(last.User)}
	}
	if pending, found := r.backend.server.Pending(); found {
		out.PendingCommit = &gen.Mrh_Mrh_Node_State_PendingCommit{Id: &pending.ID, Deadline: nanoseconds(pending.Deadline)}
	}
}

func (r *report) history() {
	for _, record := range r.backend.server.History() {
		r.out.GetOrCreateHistory().GetOrCreateConfiguration(record.Number).State = &gen.Mrh_Mrh_History_Configuration_State{
			Number: &record.Number, Time: nanoseconds(record.Time), User: yangconv.Leaf(record.User), Urgent: &record.Urgent,
		}
	}
}
