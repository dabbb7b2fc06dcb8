//go:build linux

package lab

import (
	"strconv"

	"github.com/mrh-nos/mrh-nos/internal/base/terminal"
)

// A Listing is the output of "lab list".
type Listing struct {
	Labs []Summary `json:"labs"`
}

// A Summary is one lab of a Listing. It counts nothing while the lab is starting.
type Summary struct {
	Name       string `json:"name"`
	Status     string `json:"status"`
	Routers    int    `json:"routers"`
	Hosts      int    `json:"hosts"`
	Controller bool   `json:"controller"`
	Topology   string `json:"topology"`
}

// List returns this user's labs.
func List() Listing {
	list := Listing{Labs: []Summary{}}
	for _, l := range running() {
		status := "up"
		if l.isStarting() {
			status = "starting"
		}
		list.Labs = append(list.Labs, Summary{l.Name, status, len(l.Nodes), len(l.Hosts), l.ControllerPID != 0, l.Topology})
	}
	return list
}

// Text returns a table of the labs.
func (list Listing) Text() string {
	if len(list.Labs) == 0 {
		return "No lab is running.\n"
	}
	rows := [][]string{{"LAB", "STATUS", "ROUTERS", "HOSTS", "CONTROLLER", "TOPOLOGY"}}
	for _, l := range list.Labs {
		rows = append(rows, []string{l.Name, l.Status, strconv.Itoa(l.Routers), strconv.Itoa(l.Hosts), strconv.FormatBool(l.Controller), l.Topology})
	}
	return terminal.Table(rows)
}
