//! Policies, plans, the inventory, and proof after a leak.

mod evidence;
mod inventory;
mod plans;
mod policies;

use serde_json::Value;

use crate::lab::*;

/// The exit code of a command, and all that it has said.
#[track_caller]
pub fn run(space: &Space<'_>, line: &str, input: &str) -> (i32, String) {
    let file = space.lab.folder.path().join("input");
    std::fs::write(&file, input).unwrap();
    let mut command = space.lab.cluster.keywright().unwrap();
    command.args(["-n", &space.name]).args(line.split(' ')).current_dir(space.lab.folder.path());
    let ended = command.stdin(std::fs::File::open(file).unwrap()).output().unwrap();
    (
        ended.status.code().unwrap(),
        String::from_utf8([ended.stdout, ended.stderr].concat()).unwrap(),
    )
}

/// The same for one that prints JSON.
#[track_caller]
fn report(space: &Space<'_>, line: &str, input: &str) -> (i32, Value) {
    let (code, said) = run(space, &format!("{line} -o json"), input);
    let first = serde_json::Deserializer::from_str(&said).into_iter().next();
    (code, first.and_then(Result::ok).unwrap_or_else(|| panic!("{said}")))
}

/// What kubectl warns of when it applies this.
fn warnings(space: &Space<'_>, yaml: &str) -> String {
    let applied = space.kubectl(&["apply", "--warnings-as-errors", "-f", "-"], yaml);
    applied.err().map(|error| format!("{error:#}")).unwrap_or_default()
}

/// A kubeconfig of someone who has these rights in the namespace, and a ServiceAccount `lead`.
fn as_lead(space: &Space<'_>) -> String {
    let token =
        space.account("lead", "resources: [keyobjects, signingprofiles], verbs: [get, list]");
    std::fs::write(space.lab.folder.path().join("lead.token"), token).unwrap();
    let role = ["create", "role", "maps", "--verb=get", "--resource=configmaps"];
    let account = format!("--serviceaccount={}:lead", space.name);
    for line in [&role[..], &["create", "rolebinding", "maps", "--role=maps", &account]] {
        space.kubectl(line, "").unwrap();
    }
    let path = space.lab.folder.path().join("lead.kubeconfig");
    let mut config: Value =
        serde_json::from_str(&space.lab.kubectl(&["config", "view", "--raw", "-ojson"])).unwrap();
    config["users"][0]["user"]["as"] = format!("system:serviceaccount:{}:lead", space.name).into();
    std::fs::write(&path, config.to_string()).unwrap();
    format!("--kubeconfig {}", path.display())
}
