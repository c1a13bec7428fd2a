//! Carries a deleted profile's keys and revocations into the history of the profile that takes over
//! its ConfigMap, as after a rename.

use super::{Copy, Entry, History, Role};

impl History {
    /// Takes on what a deleted profile owes the readers of its ConfigMaps named `config_map`: its
    /// keys until their tokens have expired, and its revocations. Those ConfigMaps then count as
    /// this history's.
    ///
    /// Nothing changes while `former` may still sign, or if the two cannot share one set.
    pub fn take_over(&mut self, former: &Self, config_map: &str, tenant: Option<&str>) {
        let is_rival = |theirs: &Entry| {
            self.entries.iter().any(|ours| ours.kid == theirs.kid && ours.version != theirs.version)
        };
        if former.header.site != self.header.site
            || former.tenant.as_deref() != tenant
            || former.entries.iter().any(|entry| entry.selected || is_rival(entry))
        {
            return;
        }
        let is_wanted = |copy: &&Copy| copy.config_map.name == config_map && copy.uid.is_some();
        if !former.copies.iter().any(|copy| is_wanted(&copy)) {
            return;
        }
        for theirs in former.copies.iter().filter(is_wanted) {
            self.copies.retain(|ours| ours.config_map != theirs.config_map);
            let is_home = theirs.config_map.namespace == self.header.owner.namespace;
            let role = if is_home { Role::Own } else { Role::Other };
            self.copies.push(Copy { role, remove_at: None, ..theirs.clone() });
        }
        // A secret is in no ConfigMap, and its tokens are still verified under the former's name.
        for theirs in former.entries.iter().filter(|entry| entry.public_key.is_some()) {
            let is_same =
                |ours: &&mut Entry| ours.kid == theirs.kid && ours.tenant == theirs.tenant;
            match self.entries.iter_mut().find(is_same) {
                Some(ours) => {
                    ours.keep_until = ours.keep_until.max(theirs.keep_until);
                    ours.first_published_at = ours.first_published_at.or(theirs.first_published_at);
                    ours.published_at = ours.published_at.or(theirs.published_at);
                    ours.certificate = ours.certificate.take().or(theirs.certificate.clone());
                }
                None => self.entries.push(theirs.clone()),
            }
        }
        self.add_revocations_of(former);
        self.publishes |= former.publishes;
        self.sort();
    }
}
