// Command survey makes the tables and the chart of docs/reference/schemes.md: it runs
// "compare" on seeded random trees in each topology that it is given.
package main

import (
	"context"
	"flag"
	"fmt"
	"log"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/mrh-nos/mrh-nos/internal/mrh/config"
	"github.com/mrh-nos/mrh-nos/internal/mrh/pluginhost"
	"github.com/mrh-nos/mrh-nos/internal/mrh/topology"
	"github.com/mrh-nos/mrh-nos/internal/ops/offline"
)

const (
	datagramSize    = 1000
	treesPerDensity = 10
)

// densities are the egresses' shares of the nodes, in percent.
var densities = []int{2, 10, 25, 50, 100}

// A study is one network's results, by density and then by scheme or baseline.
type study struct {
	name  string
	nodes int
	means [][]mean
}

// A mean is one scheme's cost over the trees of one density.
type mean struct {
	name     string
	baseline bool
	// extra is the bytes on all links beyond one bare datagram on each link of
	// the tree, in percent of those.
	extra         float64
	packets       float64
	largestHeader int
}

func main() {
	pluginhost.ServeIfChild()
	log.SetFlags(0)
	chartFile := flag.String("svg", "", "also draw a chart in this `file`")
	flag.Parse()
	if flag.NArg() == 0 {
		log.Fatal("usage: survey [-svg FILE] TOPOLOGY...")
	}
	if err := run(context.Background(), flag.Args(), *chartFile); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context, files []string, chartFile string) error {
	host, err := pluginhost.New(pluginhost.Config{})
	if err != nil {
		return err
	}
	defer host.Close()
	var studies []study
	for _, file := range files {
		s, err := measure(ctx, host, file)
		if err != nil {
			return err
		}
		studies = append(studies, s)
	}
	printTable(studies, func(m mean) string { return fmt.Sprintf("%.1f", m.extra) })
	printTable(studies, func(m mean) string { return fmt.Sprintf("%.1f / %d", m.packets, m.largestHeader) })
	if chartFile == "" {
		return nil
	}
	return os.WriteFile(chartFile, chart(studies), 0o666)
}

func measure(ctx context.Context, host *pluginhost.Host, file string) (study, error) {
	t, err := topology.Load(file)
	if err != nil {
		return study{}, err
	}
	network, err := offline.NewNetwork(t)
	if err != nil {
		return study{}, err
	}
	catalog, err := offline.NewCatalog(ctx, host, nil)
	if err != nil {
		return study{}, err
	}
	var schemes []config.Scheme
	for _, offer := range catalog.Items {
		schemes = append(schemes, offer.Entry)
	}
	all, err := network.Compare(ctx, host, schemes, randomTrees(t.AllEgresses("")), datagramSize)
	if err != nil {
		return study{}, err
	}
	s := study{name: strings.TrimSuffix(filepath.Base(file), filepath.Ext(file)), nodes: len(t.Nodes)}
	for trees := range slices.Chunk(all, treesPerDensity) {
		means, err := average(trees)
		if err != nil {
			return s, fmt.Errorf("%s: %w", file, err)
		}
		s.means = append(s.means, means)
	}
	return s, nil
}

func randomTrees(edges []string) []*topology.Tree {
	random := rand.New(rand.NewPCG(1, 1))
	var trees []*topology.Tree
	for _, density := range densities {
		egresses := int(math.Ceil(float64(density*(len(edges)-1)) / 100))
		for range treesPerDensity {
			random.Shuffle(len(edges), func(i, j int) { edges[i], edges[j] = edges[j], edges[i] })
			trees = append(trees, &topology.Tree{Ingress: edges[0], Tree: config.Tree{Egresses: slices.Clone(edges[1 : 1+egresses])}})
		}
	}
	return trees
}

func average(trees []*offline.Comparison) ([]mean, error) {
	means := make([]mean, len(trees[0].Schemes)+len(trees[0].Baselines))
	for _, tree := range trees {
		for i, cost := range slices.Concat(tree.Schemes, tree.Baselines) {
			if cost.Error != "" {
				return nil, fmt.Errorf("%s: %s", cost.Name, cost.Error)
			}
			m := &means[i]
			m.name, m.baseline = cost.Name, i >= len(tree.Schemes)
			m.extra += 100 * (float64(cost.TotalBytes)/float64(tree.Links*datagramSize) - 1) / treesPerDensity
			m.packets += float64(cost.Packets) / treesPerDensity
			m.largestHeader = max(m.largestHeader, cost.LargestHeader)
		}
	}
	return means, nil
}

// printTable prints Markdown.
func printTable(studies []study, cell func(mean) string) {
	row := func(network, density string, means []mean, cell func(mean) string) {
		fmt.Printf("| %s | %s |", network, density)
		for _, m := range means {
			fmt.Printf(" %s |", cell(m))
		}
		fmt.Println()
	}
	row("Network", "Egresses", studies[0].means[0], func(m mean) string { return m.name })
	row("---", "---:", studies[0].means[0], func(mean) string { return "---:" })
	for _, s := range studies {
		for i, means := range s.means {
			row(s.name, fmt.Sprint(densities[i], "%"), means, cell)
		}
	}
	fmt.Println()
}
