// Command mrh-plugin-bier is an example plugin: a fixed bitstring with set
// identifiers, forwarded as in RFC 8279. A node's index is its BFR-id.
package main

import "github.com/mrh-nos/mrh-nos/plugins/sdk"

func main() {
	sdk.Serve(scheme{})
}
