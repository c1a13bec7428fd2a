//! Finds a profile's history. A new one is started only if verifiers would lose no key by that.

use std::sync::Arc;

use keywright_crds::names;
use keywright_keys::{
    ObjectRef, Problem, Reason, jwks,
    ledger::State,
    profile::{Desired, History},
    quoted,
};
use keywright_store::{Error, Lookup, NamespaceView, ProfileView, Stored};

use super::{Pass, publish::PublishInput};

pub(super) enum HistoryState {
    History(Box<History>),
    /// There is none, and nothing to put in one.
    Nothing,
    Missing(Problem),
    /// There is none, and none may be begun now.
    Waiting(Problem),
}

impl Pass<'_> {
    /// The profile's stored history, after merging and rebinding what a restore has brought.
    pub(super) async fn bind(
        &self,
        view: &ProfileView,
        namespace: &NamespaceView,
        lookup: &Lookup<History>,
    ) -> Result<Option<Arc<Stored<History>>>, Error> {
        let world = &self.context.world;
        match lookup.bound(&namespace.uid) {
            Some(stored) if view.stamp.is_some() && lookup.own.len() == 1 => {
                Ok(Some(stored.clone()))
            }
            _ if lookup.own.is_empty() => Ok(None),
            _ => {
                let binding = world.cluster_api().confirm(view, namespace).await?;
                // A history destroys nothing, so it needs no claim.
                let adopt =
                    |history: &mut History| history.header.site.cluster.clone_from(&world.cluster);
                world.cluster_api().unite(&binding, &lookup.own, adopt).await.map(Some)
            }
        }
    }

    pub(super) async fn open(
        &self,
        view: &ProfileView,
        namespace: &NamespaceView,
        known: Option<&History>,
        wanted: &PublishInput<'_>,
    ) -> Result<HistoryState, Error> {
        if let Some(history) = known {
            return Ok(HistoryState::History(Box::new(history.clone())));
        }
        let Desired::Publish(spec, selection) = wanted.wish else {
            return Ok(HistoryState::Nothing);
        };
        if let Some(stamp) = &view.stamp {
            let own =
                self.context.config_maps.get(&ObjectRef::new(&namespace.name, &spec.config_map));
            let set = match own.filter(|own| own.owner.as_ref() == Some(self.object)) {
                Some(own) => self.context.in_full(own).await?.files.get(jwks::JWKS).cloned(),
                None => None,
            };
            let published = jwks::parse_set(&set.unwrap_or_default());
            let state_of = |kid: &String| {
                selection
                    .candidates
                    .iter()
                    .find(|candidate| candidate.kid == *kid)
                    .map(|candidate| candidate.version.state)
            };
            // A revocation does not wait for a restore.
            if published.keys().any(|kid| state_of(kid).is_none())
                && published.keys().all(|kid| state_of(kid) != Some(State::Revoked))
            {
                let message = format!(
                    "no history has the id {}, and the ConfigMap has keys that nothing else accounts for; restore its Secret to \
                     the namespace {}, or drop those keys: kubectl annotate signingprofile {} -n {} {}-",
                    quoted(stamp),
                    self.context.world.namespace,
                    self.object.name,
                    self.object.namespace,
                    names::HISTORY_ID
                );
                return Ok(HistoryState::Missing(Problem::new(Reason::HistoryMissing, message)));
            }
        }
        if selection.candidates.is_empty() {
            return Ok(HistoryState::Nothing);
        }
        let room = self.context.budget.check(&self.context.world, &namespace.name, true);
        if let Some(problem) = self.doubt.as_ref().map(|it| it.problem.clone()).or(room.err()) {
            return Ok(HistoryState::Waiting(problem));
        }
        Ok(HistoryState::History(Box::new(
            self.context.world.cluster_api().confirm(view, namespace).await?.fresh(),
        )))
    }
}
