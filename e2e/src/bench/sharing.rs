//! Revoking a key that many profiles share.

use std::{
    thread,
    time::{Duration, Instant},
};

use serde_json::json;

use super::{Bench, until};
use crate::{Operator, in_parallel};

pub(super) fn run() -> anyhow::Result<()> {
    const HOME: &str = "/apis/keywright.dev/v1/namespaces/default";
    let bench = Bench::new()?;
    let operator = bench.operator()?;
    let mut total = 0;
    for count in [30, 300, 1000] {
        let (name, spec) = (format!("shared-{count}"), json!({"keys": [{"algorithm": "ES256"}]}));
        bench.create("default", "KeyObject", &name, spec)?;
        in_parallel(count, |number| {
            let spec = json!({"keyObjects": [{"name": name}]});
            bench.create("default", "SigningProfile", &format!("{name}-{number}"), spec)
        })?;
        total += count;
        let ready = r#"keywright_objects{kind="SigningProfile",state="ready"}"#;
        until(PACE, || Ok(operator.metric_so_far(ready)? == Some(total as f64)))?;
        until_idle(&operator)?;

        let (began, before) = (Instant::now(), operator.process.cpu_time()?);
        let writes = bench.count_writes()?;
        let revoke = json!([{"kid": format!("software:{name}-es256-v1"), "reason": "compromised"}]);
        let change = json!({"spec": {"revoke": revoke}});
        bench.api.patch(&format!("{HOME}/keyobjects/{name}"), &change)?.ok()?;
        until_idle(&operator)?;
        let (took, work) = (began.elapsed() - QUIET, operator.process.cpu_time()? - before);
        let maps = bench.api.get("/api/v1/namespaces/default/configmaps")?.ok()?;
        let lists = maps["items"].as_array().into_iter().flatten();
        let lists = lists.filter_map(|map| map["data"]["revocations.json"].as_str());
        let told = lists.filter(|list| list.contains("compromised")).count();
        anyhow::ensure!(told == total, "{told} of {total} ConfigMaps list a revocation");
        println!(
            "{count} profiles: {took:.1?}, CPU {work:.2?}, which is {:.1?} for each; {:.1} writes each",
            work / count as u32,
            (bench.count_writes()? - writes) as f64 / count as f64
        );
    }
    Ok(())
}

fn until_idle(operator: &Operator) -> anyhow::Result<()> {
    until(Duration::ZERO, || {
        let before = operator.process.cpu_time()?;
        thread::sleep(QUIET);
        Ok(operator.process.cpu_time()? - before <= Duration::from_millis(10))
    })
}

const PACE: Duration = Duration::from_millis(500);
const QUIET: Duration = Duration::from_millis(1500);
