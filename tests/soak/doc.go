// Command soak keeps a small network busy for ten minutes, and fails if the memory, goroutines
// or descriptors of any of its processes grow. Run it as root. docs/reference/telemetry.md has the method.
package main
