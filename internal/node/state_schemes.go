//go:build linux

package node

import (
	"strings"

	gen "github.com/mrh-nos/mrh-nos/gen/model"
	"github.com/mrh-nos/mrh-nos/internal/gnmi/yangconv"
	"github.com/mrh-nos/mrh-nos/internal/node/compile"
	"github.com/mrh-nos/mrh-nos/internal/node/forward"
	"github.com/mrh-nos/mrh-nos/plugins/sdk"
)

func (r *report) schemeStates() {
	for _, s := range r.compiled.Schemes {
		entry := r.out.GetOrCreateSchemes().GetOrCreateScheme(s.Entry.Name)
		entry.State = &gen.Mrh_Mrh_Schemes_Scheme_State{
			Name: &s.Entry.Name, Enabled: new(!s.Entry.Disabled), RoutingType: yangconv.Leaf(s.RoutingType),
			Status: gen.Mrh_Mrh_Schemes_Scheme_State_Status_restarting,
			Counters: &gen.Mrh_Mrh_Schemes_Scheme_State_Counters{
				Packets: &r.stats.SchemePackets[s.RoutingType], Decisions: &r.stats.SchemeDecisions[s.RoutingType],
				TreesEncoded: new(s.Encoded.Load()),
			},
		}
		whyNot := r.whyNotInKernel(s)
		entry.State.InKernel, entry.State.InKernelReason = new(whyNot == ""), yangconv.Leaf(whyNot)
		switch {
		case s.Entry.Disabled:
			entry.State.Status = gen.Mrh_Mrh_Schemes_Scheme_State_Status_disabled
		case s.Err != nil:
			entry.State.LastError = new(s.Err.Error())
		default:
			pluginState(s, entry)
			if f := r.schemes[s.Entry.Name].forwarder; f != nil && r.wanted.Wants("schemes", "scheme", "tables") {
				pluginTables(f.Report(), entry)
			}
		}
	}
}

// whyNotInKernel returns nothing if a kernel forwarder decides on a scheme's headers.
func (r *report) whyNotInKernel(s *compile.Scheme) string {
	if datapath, _ := r.engine.Datapath(); datapath != forward.Kernel {
		return "the node uses the socket datapath"
	}
	if whyNot := r.schemes[s.Entry.Name].whyNotInKernel; whyNot != "" {
		return whyNot
	}
	if err := r.engine.KernelRefusal(s.RoutingType); err != nil {
		return "it was refused: " + strings.ToValidUTF8(err.Error(), "?")
	}
	return ""
}

func pluginState(s *compile.Scheme, entry *gen.Mrh_Mrh_Schemes_Scheme) {
	state, status, info, settings := entry.State, s.Plugin.Status(), s.Plugin.Info(), s.Plugin.Settings()
	state.Plugin, state.Version, state.BestEffort = &status.Plugin, yangconv.Leaf(info.Version), &info.NeedsNIFT
	state.Pid, state.Restarts, state.LastError = yangconv.Leaf(uint32(status.PID)), new(uint32(status.Restarts)), yangconv.Leaf(status.LastError)
	state.HeaderBudget = new(uint16(settings.HeaderBudget))
	if status.Running {
		state.Status = gen.Mrh_Mrh_Schemes_Scheme_State_Status_running
	}
	for name, value := range settings.Options {
		entry.GetOrCreateOptions().GetOrCreateOption(name).State = &gen.Mrh_Mrh_Schemes_Scheme_Options_Option_State{Name: &name, Value: &value}
	}
}

func pluginTables(tables []sdk.Table, entry *gen.Mrh_Mrh_Schemes_Scheme) {
	for _, t := range tables {
		table := entry.GetOrCreateTables().GetOrCreateTable(t.Name)
		table.GetOrCreateState().Name = &t.Name
		for _, row := range t.Rows {
			for i := 1; i < min(len(row), len(t.Columns)); i++ {
				table.GetOrCreateCells().GetOrCreateCell(row[0], t.Columns[i]).State = &gen.Mrh_Mrh_Schemes_Scheme_Tables_Table_Cells_Cell_State{
					Row: &row[0], Column: &t.Columns[i], Value: &row[i],
				}
			}
		}
	}
}
