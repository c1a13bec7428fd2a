//! Processes whose output is a pipe that nobody reads, or that cannot be written at all.

use std::{
    fs::File,
    io::{BufRead, BufReader, Write},
    process::Command,
    thread,
};

use keywright_e2e::{Http, Process, Signer, TOKEN_LABEL, free_port};
use keywright_test_backends::softhsm::SoftHsm;
use serde_json::json;

use crate::lab::*;

const SIGN: &str = "signingprofiles/api/sign";

#[test]
fn a_blocked_log_holds_up_no_request_no_probe_and_no_stop() {
    let mut lab = Lab::without_operator();
    let _pipes = ["blocked-operator", "blocked-signer", "agent-one"].map(|it| full_pipe(&lab, it));
    let mut operator = lab.cluster.start_operator("blocked-operator", lab.ports, &[]).unwrap();
    lab.cluster.wait_for_operator().unwrap();
    lab.signer = Some(start_signer(&lab, "blocked-signer", &[]));
    let hsm = SoftHsm::create(&lab.folder.path().join("hsm"), &[TOKEN_LABEL]).unwrap();
    let mut agent = lab.cluster.agent("one").unwrap().with_hsm(&hsm).unwrap().started().unwrap();

    let team = lab.namespace("team");
    team.pair("api", ES256);
    let app = team.workload();
    assert_eq!(app.verdict("api", &app.sign("api")), "valid");
    assert_serves_the_rest(lab.signer());
    let signer = &mut lab.signer.as_mut().unwrap().process;
    for process in [signer, &mut operator.process, agent.process.as_mut().unwrap()] {
        assert_stops(process);
    }
}

#[test]
fn lines_that_cannot_be_written_are_counted_and_may_be_required() {
    let mut lab = Lab::new();
    let pipes = ["lenient", "strict"].map(|name| full_pipe(&lab, name));
    lab.signer = Some(start_signer(&lab, "lenient", &[]));
    let mut strict = start_signer(&lab, "strict", &["--require-audit"]);
    let team = lab.namespace("team");
    team.pair("api", ES256);
    let app = team.workload();
    let audited = Workload { api: strict.api.with_token(&app.token), ..app.clone() };
    let is_refused =
        || audited.refusal(SIGN, json!({"claims": {}})).starts_with("503 AuditUnavailable");
    eventually!(is_refused());
    assert_serves_the_rest(&strict);
    assert_eq!([lab.signer(), &strict].map(dropped), [0, 0]);

    // With no reader, each write fails, as on a full disk.
    drop(pipes);
    eventually!(dropped(lab.signer()) > 0);
    let before = dropped(lab.signer());
    (0..3).for_each(|_| drop(app.sign("api")));
    eventually!(dropped(lab.signer()) >= before + 3);
    assert!(is_refused());

    let reader = BufReader::new(File::open(lab.folder.path().join("strict.log")).unwrap());
    let reading = thread::spawn(|| reader.lines().map(Result::unwrap).collect::<Vec<_>>());
    let kid = kid(&audited.sign("api"));
    assert_stops(&mut strict.process);
    let log = reading.join().unwrap().join("\n");
    for words in [&kid, "log lines were dropped", "stopping"] {
        assert_has(&log, words);
    }
}

/// Puts a pipe where the process with this name will log, and fills it. The result is its reader.
fn full_pipe(lab: &Lab, name: &str) -> File {
    let path = lab.folder.path().join(format!("{name}.log"));
    keywright_e2e::output(Command::new("mkfifo").arg(&path), "").unwrap();
    let mut pipe = File::options().read(true).write(true).open(path).unwrap();
    // Linux gives a pipe 16 pages.
    let page: usize = lab.shell("getconf PAGESIZE").trim().parse().unwrap();
    pipe.write_all(&vec![b'\n'; 16 * page]).unwrap();
    pipe
}

fn start_signer(lab: &Lab, name: &str, flags: &[&str]) -> Signer {
    let flags = [flags, &["--signer-staleness=5m"]].concat();
    lab.cluster.start_signer(name, free_port(), &flags).unwrap()
}

fn assert_serves_the_rest(signer: &Signer) {
    let public = Http::new(&signer.public_url, None).unwrap();
    eventually_eq!(public.get("/team/api/jwks.json")?.status, 200);
    let probes = ["/healthz", "/readyz"].map(|path| signer.health.get(path).unwrap().status);
    assert_eq!(probes, [200; 2]);
}

fn assert_stops(process: &mut Process) {
    process.signal("TERM").unwrap();
    assert!(process.wait().unwrap().success());
}

fn dropped(signer: &Signer) -> u64 {
    let metrics = signer.health.get("/metrics").unwrap().text;
    let line = metrics.lines().find_map(|it| it.strip_prefix("keywright_log_lines_dropped_total "));
    line.unwrap().parse().unwrap()
}
