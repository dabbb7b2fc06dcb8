package spf

// Connects reports whether a path leads from one node to another, or would with every link up.
func (d *Domain) Connects(from, to string) bool {
	source, target := d.byName[from], d.byName[to]
	return source != nil && target != nil && d.routesFrom(source, true)[target.id].last != nil
}
