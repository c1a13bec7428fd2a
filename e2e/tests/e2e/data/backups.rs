//! The chart's CronJob: its own arguments, under its own role. `make test-node` runs it as a pod.

use std::fs;

use keywright_e2e::output;
use serde_json::{Value, json};

use crate::{fleet::run, lab::*, stores::Store};

/// Applies the chart's part for backups. Returns what runs the job, with `backups/` for its volume.
pub fn schedule(lab: &Lab, values: &str) -> impl Fn() -> anyhow::Result<String> + use<> {
    let folder = lab.folder.path().to_owned();
    let mut helm = lab.cluster.helm().unwrap();
    helm.args(["template", "charts/keywright", "--namespace=keywright-system", "--values=-"]);
    let manifests = output(helm.arg("--show-only=templates/backup.yaml"), values).unwrap();
    lab.system().kubectl(&["apply", "-f", "-"], &manifests).unwrap();
    let path = "-ojsonpath={.spec.jobTemplate.spec.template.spec.containers[0].args}";
    let arguments =
        lab.system().kubectl(&["get", "cronjob", "keywright-backup", path], "").unwrap();
    let arguments: Vec<String> =
        serde_json::from_str(&arguments.replace("\"/backups\"", "\"backups\"")).unwrap();
    let mut config: Value =
        serde_json::from_str(&lab.kubectl(&["config", "view", "--raw", "-ojson"])).unwrap();
    config["users"][0]["user"]["as"] =
        "system:serviceaccount:keywright-system:keywright-backup".into();
    fs::write(folder.join("job.kubeconfig"), config.to_string()).unwrap();
    fs::create_dir_all(folder.join("backups")).unwrap();
    move || {
        // A file's name has whole seconds.
        pause(1.0);
        let mut job = std::process::Command::new(keywright_e2e::binary()?);
        job.env_clear().current_dir(&folder).args(&arguments).arg("--kubeconfig=job.kubeconfig");
        output(&mut job, "")
    }
}

fn values(lab: &Lab, more: Value) -> String {
    let recipient = lab.shell("[ -e key ] || age-keygen -o key; age-keygen -y key");
    let mut backup = json!({"schedule": "0 * * * *", "keep": 2, "recipients": [recipient.trim()]});
    backup.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    json!({"backup": backup}).to_string()
}

#[test]
fn doctor_and_the_metrics_say_what_the_last_backup_lacks_and_no_partial_one_pushes_it_out() {
    let mut lab = Lab::new();
    let team = lab.namespace("team");
    team.pair("api", ES256);
    let doctor =
        |team: &Space<'_>| run(team, "doctor", "").1.split_once("backups").unwrap().1.to_owned();
    assert_has(run(&team, "doctor", "").1, "ok    backups\n      note: none are scheduled");
    drop(schedule(&lab, &values(&lab, json!({"maxAge": "1s", "volume": {"emptyDir": {}}}))));
    let metric = |series: &str| lab.operator.as_ref().unwrap().metric(series).ok();
    eventually_eq!(metric("keywright_backup_overdue"), Some(1.0));
    assert_has(doctor(&team), "none has succeeded yet");

    let job = schedule(&lab, &values(&lab, json!({"volume": {"emptyDir": {}}})));
    (0..3).for_each(|_| drop(job().unwrap()));
    let good = lab.shell("ls backups");
    assert_eq!(good.lines().count(), 2);
    eventually_eq!(metric("keywright_backup_overdue"), Some(0.0));
    team.keywright(&["revoke", "api", "--all", "--reason=compromised"], "").unwrap();
    for (what, count) in [("key", 1.0), ("revocation", 2.0)] {
        eventually_eq!(metric(&format!("keywright_backup_lacks{{what=\"{what}\"}}")), Some(count));
        assert_has(doctor(&team), &format!("lacks a {what} of team/api"));
    }

    team.pair("other", ES256);
    lab.kill_operator();
    let team = lab.namespace("team");
    team.annotate(KEY_OBJECTS, "other", "keywright.dev/ledger-id", "lost");
    (0..3).for_each(|_| assert_has(job().unwrap_err().to_string(), "has no readable ledger"));
    assert_eq!(
        (lab.shell("ls backups | grep -v partial"), lab.shell("ls backups | wc -l").trim()),
        (good, "4")
    );

    let account = "--as=system:serviceaccount:keywright-system:keywright-backup";
    for request in ["update secrets", "patch configmaps/keywright-ca", "list secrets -n team"] {
        let line = [&["auth", "can-i", account][..], &Vec::from_iter(request.split(' '))].concat();
        assert!(lab.system().kubectl(&line, "").is_err(), "{request}");
    }
}

#[test]
fn each_clouds_bucket_keeps_the_last_backups_however_large() {
    let lab = Lab::new();
    lab.namespace("team").pair("api", ES256);
    // Together they are over the limit of a store's objects.
    for number in 0..5 {
        let metadata = json!({"name": format!("large-{number}"), "labels": {"keywright.dev/kind": "placement"}});
        let secret = json!({"metadata": metadata, "stringData": {"a": "a".repeat(900_000)}});
        lab.cluster
            .api
            .post("/api/v1/namespaces/keywright-system/secrets", &secret)
            .unwrap()
            .ok()
            .unwrap();
    }
    for (kind, field) in [("s3", "s3"), ("gcs", "gcs"), ("azureblob", "azureBlob")] {
        let store = Store::start(kind);
        let account = &store.server.access.account;
        let block = &account.spec[field];
        let name = block["auth"]
            .as_object()
            .unwrap()
            .values()
            .find_map(|it| it["secretRef"]["name"].as_str().or(it["name"].as_str()));
        let secret = json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name.unwrap()}, "stringData": account.secret});
        lab.system().apply(&secret.to_string());
        let job =
            schedule(&lab, &values(&lab, json!({"bucket": {field: block}, "prefix": "prod/eu"})));
        (0..3).for_each(|_| drop(job().unwrap()));

        let stored = tokio::runtime::Runtime::new().unwrap().block_on(async {
            crate::stores::connect(account).list("prod/eu/", None).await.unwrap().objects
        });
        let receipt =
            lab.system().get("configmaps", "keywright-backup")["data"]["receipt.json"].take();
        let last =
            stored.iter().map(|(name, _)| name.trim_start_matches("prod/eu/")).max().unwrap();
        assert!(stored.len() == 2 && text(&receipt).contains(last), "{kind}: {stored:?}");
    }
}
