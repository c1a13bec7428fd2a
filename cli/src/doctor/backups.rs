//! Whether the last backup would bring everything back.

use std::collections::BTreeSet;

use keywright_keys::{ObjectRef, shortened};
use keywright_store::World;

use super::{Check, Finding};
use crate::output::relative;

pub(super) async fn check(world: &World) -> Check {
    let backups = match world.cluster_api().backups().await {
        Ok(Some(backups)) => backups,
        Ok(None) => {
            let advice = "none are scheduled, and Git cannot bring a key back; set the chart's \
                          backup.schedule, unless another tool saves the operator's Secrets";
            return Check { notes: vec![advice.into()], ..Check::of(NAME, Ok(Vec::new())) };
        }
        Err(error) => return Check::of(NAME, Err(error.into())),
    };
    let (now, home, mut findings) = (world.now(), &world.namespace, Vec::new());
    let last = match &backups.receipt {
        Some(it) => format!("the last is {}, from {}", it.file, relative(it.taken_at, now)),
        None => "none has succeeded yet".into(),
    };
    if backups.is_overdue(now) {
        let problem = format!("there should be one in every {}, and {last}", backups.max_age);
        let fix = format!("see: kubectl logs -n {home} -l app.kubernetes.io/component=backup");
        findings.push(Finding::new(problem, fix));
    }
    let lacks = backups.receipt.as_ref().map(|it| world.index().lacks(it)).unwrap_or_default();
    for (what, owners) in [("a key", lacks.keys), ("a revocation", lacks.revocations)] {
        let names: BTreeSet<String> = owners.iter().map(ObjectRef::to_string).collect();
        let names = shortened(&Vec::from_iter(names).join(", "), 300);
        let fix = format!(
            "kubectl create job -n {home} --from=cronjob/keywright-backup backup-{}",
            now.as_second()
        );
        let problem = format!("the last backup lacks {what} of {names}");
        findings.extend((!owners.is_empty()).then(|| Finding::new(problem, fix)));
    }
    Check {
        notes: Vec::from_iter(findings.is_empty().then_some(last)),
        ..Check::of(NAME, Ok(findings))
    }
}

const NAME: &str = "backups";
