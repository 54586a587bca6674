package main

import (
	"flag"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func runWith(args ...string) (string, error) {
	flags := flag.NewFlagSet("hitratio", flag.ContinueOnError)
	flags.SetOutput(io.Discard)
	c := newCommand(flags, io.Discard)
	if err := flags.Parse(args); err != nil {
		return "", err
	}
	var out strings.Builder
	err := c.run(&out)
	return strings.Join(strings.Fields(out.String()), " "), err
}

func TestReplaysATraceAndChecksAReference(t *testing.T) {
	dir := t.TempDir()
	write := func(name, text string) string {
		path := filepath.Join(dir, name)
		require.NoError(t, os.WriteFile(path, []byte(text), 0o600))
		return path
	}
	loop := write("a,b.txt", strings.Repeat("x\ny\nz\n", 4))
	out, err := runWith("-traces", loop, "-capacities", "3, 2", "-caches", "kura-lru")
	require.NoError(t, err)
	require.Contains(t, out, "a,b at 2 50.00 0.00 a,b at 3 75.00 75.00 score 100.00 50.00")

	const header = "trace\tcapacity\toptimal\tlru\n"
	out, err = runWith("-reference", write("right.tsv", header+"a,b\t2\t50.00\t0.00\n"))
	require.NoError(t, err)
	require.Contains(t, out, "1 for optimal, 1 for lru")
	_, err = runWith("-reference", write("wrong.tsv", header+"a,b\t2\t50.01\t0.00\n"))
	require.ErrorContains(t, err, "optimal is 50.00, and the reference has 50.01")
}

func TestBadArgumentsNameTheCause(t *testing.T) {
	for args, cause := range map[string]string{
		"-capacities 10,0":           `"0" is not a whole number of at least 1`,
		"-capacities 10,050":         "commas separate capacities",
		"-caches kura,oter":          `"oter" is not one of kura,`,
		"-goroutines 1000000":        "the most is 100000",
		"-traces absent.gz":          "absent.gz",
		"-reference r -capacities 1": "cannot be used with it",
	} {
		_, err := runWith(strings.Fields(args)...)
		require.ErrorContains(t, err, cause)
	}
}
