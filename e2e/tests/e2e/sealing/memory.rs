//! Keys in the memory of a process.

use super::*;

#[test]
fn no_process_dumps_core_and_locking_memory_never_makes_one_fail() {
    let lab = Lab::with_signer(&[]);
    let line = |id: u32, file: &str, start: &str| {
        let lines = std::fs::read_to_string(format!("/proc/{id}/{file}")).unwrap();
        let line = lines.lines().find_map(|line| line.strip_prefix(start)).unwrap();
        line.split_whitespace().take(2).collect::<Vec<_>>().join(" ")
    };
    for process in [&lab.operator.as_ref().unwrap().process, &lab.signer().process] {
        assert_eq!(line(process.id(), "limits", "Max core file size"), "0 0");
    }

    // With a small limit and no capability, only `always` is refused.
    let limited = |when: &str| {
        let drop_it = "[ \"$(id -u)\" != 0 ] || set -- setpriv --bounding-set -ipc_lock \"$@\"";
        let mut command = std::process::Command::new("bash");
        command.args(["-c", &format!("ulimit -l 64; {drop_it}; exec \"$@\""), "bash"]);
        command.arg(keywright_e2e::binary().unwrap()).args(["status", "--lock-memory", when]);
        keywright_e2e::output(command.env("KUBECONFIG", &lab.cluster.kubeconfig), "")
    };
    limited("auto").unwrap();
    assert_has(limited("always").unwrap_err().to_string(), "grant CAP_IPC_LOCK");

    let own = std::process::id();
    let capabilities = u64::from_str_radix(&line(own, "status", "CapEff:"), 16).unwrap();
    let is_global = line(own, "uid_map", "") == "0 0";
    let may_lock = is_global && capabilities & 1 << 14 != 0
        || line(own, "limits", "Max locked memory").ends_with("unlimited");
    let locking =
        lab.cluster.start_signer("locking", keywright_e2e::free_port(), &["--lock-memory=always"]);
    let locked = locking.ok().map(|signer| line(signer.process.id(), "status", "VmLck:") != "0 kB");
    assert_eq!(locked, may_lock.then_some(true));
}
