package trace

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

// ReadFile reads the trace at path.
func ReadFile(path string) (*Trace, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	t, err := Read(NameOf(path), file)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return t, nil
}

// NameOf returns the name of the trace at path: the file's name without its usual extensions.
func NameOf(path string) string {
	name := filepath.Base(path)
	for _, extension := range []string{".gz", ".txt", ".keys", ".trace"} {
		if found := filepath.Ext(name); strings.EqualFold(found, extension) {
			name = strings.TrimSuffix(name, found)
		}
	}
	return name
}

// Find returns the trace files at paths. A folder stands for the files in it, apart from hidden
// ones, a README or licence, Markdown, and tab-separated tables.
func Find(paths []string) ([]string, error) {
	var files []string
	for _, path := range paths {
		info, err := os.Stat(path)
		if err != nil {
			return nil, err
		}
		if !info.IsDir() {
			files = append(files, path)
			continue
		}
		entries, err := os.ReadDir(path)
		if err != nil {
			return nil, err
		}
		before := len(files)
		for _, entry := range entries {
			if !entry.IsDir() && !accompaniesTraces(entry.Name()) {
				files = append(files, filepath.Join(path, entry.Name()))
			}
		}
		if len(files) == before {
			return nil, fmt.Errorf("%s: the folder has no traces", path)
		}
	}
	return files, nil
}

func accompaniesTraces(name string) bool {
	name = strings.ToLower(name)
	extension := filepath.Ext(name)
	stem := strings.TrimSuffix(name, extension)
	return name[0] == '.' || stem == "readme" || stem == "license" || extension == ".md" || extension == ".tsv"
}
