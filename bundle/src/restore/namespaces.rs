use std::collections::BTreeMap;

use keywright_crds::names;

use super::{Home, Planner, Stage, Write};

impl Planner<'_> {
    /// Finds the present life of each namespace, and makes those that have none.
    pub(super) fn namespaces(&mut self) {
        let (backup, live) = (self.input.backup, self.input.live);
        let present: BTreeMap<_, _> =
            live.namespaces.iter().map(|namespace| (&namespace.name, namespace)).collect();
        for saved in &backup.namespaces {
            let name = saved.name.as_str();
            if !self.is_wanted(name) {
                continue;
            }
            let Some(found) = present.get(&saved.name) else {
                let mut namespace = saved.clone();
                namespace.annotations.insert(names::RESTORED_FROM.into(), saved.uid.clone());
                let subject = format!("Namespace {name}");
                self.step(Stage::Namespaces, subject, "create", Write::Namespace(namespace));
                self.homes.insert(name, Home { then: &saved.uid, now: UNBORN });
                continue;
            };
            // In another cluster every namespace is new. In the same one, it may be someone else's.
            let is_successor = backup.cluster == live.cluster
                && found.uid != saved.uid
                && found.annotations.get(names::RESTORED_FROM) != Some(&saved.uid);
            let obstacle = match () {
                () if found.terminating => "is being deleted; restore again once it is gone".into(),
                () if is_successor && self.input.only.is_none() => format!(
                    "was deleted and made again, and may have another owner; to give it the \
                     backup's keys, restore with -n {name}"
                ),
                () => {
                    self.homes.insert(name, Home { then: &saved.uid, now: &found.uid });
                    continue;
                }
            };
            self.barred.insert(name);
            self.plan.findings.insert(format!("the namespace {name} {obstacle}"));
        }
    }
}

/// Stands for the UID of a namespace that is yet to be made.
const UNBORN: &str = "new";
