// Command health reads a Kubernetes object as JSON and prints what Flux and Argo CD make of it.
// Its argument is the file with Argo CD's health checks.
package main

import (
	"encoding/json"
	"fmt"
	"io"
	"log"
	"os"

	"github.com/fluxcd/cli-utils/pkg/kstatus/status"
	lua "github.com/yuin/gopher-lua"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"sigs.k8s.io/yaml"
)

func main() {
	if len(os.Args) != 2 {
		log.Fatal("usage: health CHECKS.yaml <OBJECT.json")
	}
	if err := run(os.Args[1]); err != nil {
		log.Fatal(err)
	}
}

func run(checks string) error {
	input, err := io.ReadAll(os.Stdin)
	if err != nil {
		return err
	}
	var object unstructured.Unstructured
	if err := object.UnmarshalJSON(input); err != nil {
		return err
	}
	flux, err := status.Compute(&object)
	if err != nil {
		return err
	}
	script, err := scriptFor(&object, checks)
	if err != nil {
		return err
	}
	argo, err := evaluate(script, &object)
	if err != nil {
		return err
	}
	return json.NewEncoder(os.Stdout).Encode(map[string]string{
		"flux":    flux.Status.String(),
		"argo":    argo.RawGetString("status").String(),
		"message": argo.RawGetString("message").String(),
	})
}

func scriptFor(object *unstructured.Unstructured, checks string) (string, error) {
	text, err := os.ReadFile(checks)
	if err != nil {
		return "", err
	}
	var settings struct{ Data map[string]string }
	if err := yaml.Unmarshal(text, &settings); err != nil {
		return "", err
	}
	kind := object.GroupVersionKind()
	key := "resource.customizations.health." + kind.Group + "_" + kind.Kind
	if settings.Data[key] == "" {
		return "", fmt.Errorf("%s has no %s", checks, key)
	}
	return settings.Data[key], nil
}

// evaluate uses Argo CD's interpreter. Like Argo CD, it leaves out the string library.
func evaluate(script string, object *unstructured.Unstructured) (*lua.LTable, error) {
	state := lua.NewState(lua.Options{SkipOpenLibs: true})
	defer state.Close()
	state.Push(state.NewFunction(lua.OpenBase))
	state.Call(0, 0)
	state.SetGlobal("obj", toLua(state, object.Object))
	if err := state.DoString(script); err != nil {
		return nil, err
	}
	result, ok := state.Get(-1).(*lua.LTable)
	if !ok {
		return nil, fmt.Errorf("the check returned %s, not a table", state.Get(-1))
	}
	return result, nil
}

func toLua(state *lua.LState, value any) lua.LValue {
	table := state.NewTable()
	switch value := value.(type) {
	case map[string]any:
		for name, member := range value {
			table.RawSetString(name, toLua(state, member))
		}
	case []any:
		for _, item := range value {
			table.Append(toLua(state, item))
		}
	case string:
		return lua.LString(value)
	case int64:
		return lua.LNumber(value)
	case float64:
		return lua.LNumber(value)
	case bool:
		return lua.LBool(value)
	default:
		return lua.LNil
	}
	return table
}
