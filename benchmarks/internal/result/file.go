package result

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"regexp"
)

// format is the version of the saved form.
const format = 1

// Load reads results that Save wrote.
func Load(path string) (*Results, error) {
	data, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	var results Results
	if err := json.Unmarshal(data, &results); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	if results.Format != format {
		return nil, fmt.Errorf("%s: the results have format %d, and only %d is known", path, results.Format, format)
	}
	return &results, nil
}

// Save writes the results as JSON, with a line for each row so that a rerun makes a readable diff.
func (r *Results) Save(path string) error {
	r.Format = format
	data, err := json.MarshalIndent(r, "", "\t")
	if err != nil {
		return err
	}
	// Only a row's fields lie four deep, and only its closing brace three deep.
	data = regexp.MustCompile(`\n\t{4}`).ReplaceAll(data, []byte(" "))
	data = bytes.ReplaceAll(data, []byte("\n\t\t\t}"), []byte(" }"))
	return os.WriteFile(path, append(data, '\n'), 0o644)
}
