//! The key in the ConfigMaps and the stores, as verifiers read them.

use std::collections::{BTreeMap, BTreeSet};

use k8s_openapi::api::core::v1::ConfigMap;
use keywright_crds::names;
use keywright_keys::{ObjectRef, jwks};
use keywright_providers::bucket::fetch_public;
use keywright_store::{Cached, Published};
use kube::{Api, api::ListParams};

use super::{Place, Search, Standing};
use crate::{objects::pages, published};

impl Search {
    /// All with Keywright's label, and by name those whose label may have been taken away.
    pub(super) async fn config_maps(&self) -> Vec<Place> {
        let (client, mut places) = (&self.world.client, Vec::new());
        let all = Api::<ConfigMap>::all(client.clone());
        let labelled = ListParams::default().labels(&format!("{} in (jwks,union)", names::KIND));
        let listed = match pages(labelled, async |params| all.list(params).await).await {
            Ok(listed) => listed.into_iter().map(|raw| Published::read(raw, None)),
            Err(error) => return vec![Place::new("ConfigMap", "all", Standing::Unread, error)],
        };
        let mut maps: BTreeMap<_, _> = listed.map(|map| (map.object.clone(), map)).collect();
        let copies = self.concerned().into_iter().flat_map(|history| history.copies);
        let copies: BTreeSet<ObjectRef> = copies.map(|copy| copy.config_map).collect();
        for object in &copies {
            if !maps.contains_key(object) {
                match published::config_map(client, object).await {
                    Ok(map) => maps.extend(map.map(|map| (object.clone(), map))),
                    Err(error) => {
                        places.push(Place::new("ConfigMap", object, Standing::Unread, error))
                    }
                }
            }
        }
        let (marks, pem) = (self.key.marks(), self.key.public.as_ref().map(|key| key.pem()));
        for (object, map) in maps {
            let as_pem = map
                .files
                .iter()
                .find(|(_, text)| pem.as_ref().is_some_and(|it| text.contains(it.trim())));
            let found = marks.kids_among(&map.files).pop_first().map(|kid| format!("as {kid}"));
            match found.or(as_pem.map(|(file, _)| format!("in {file}"))) {
                Some(detail) => {
                    places.push(Place::new("ConfigMap", object, Standing::Trusts, detail))
                }
                None if copies.contains(&object) => {
                    places.push(Place::new("ConfigMap", object, Standing::Clear, ""))
                }
                None => {}
            }
        }
        places
    }

    pub(super) async fn stores(&self) -> Vec<Place> {
        let histories = self.concerned();
        if self.key.public.is_none() || histories.iter().all(|history| history.stores.is_empty()) {
            return Vec::new();
        }
        if let Err(error) = self.world.cluster_api().load_stores().await {
            return vec![Place::new("store", "all", Standing::Unread, error)];
        }
        let mut places = Vec::new();
        for (history, copy) in
            histories.iter().flat_map(|it| it.stores.iter().map(move |copy| (it, copy)))
        {
            let profile = &history.header.owner;
            let view = self.world.catalog.stores.get(&ObjectRef::cluster(&copy.name));
            let Some(spec) = view.as_ref().and_then(|view| view.spec.as_ref().ok()) else {
                places.push(Place::new(
                    "store",
                    &copy.name,
                    Standing::Unread,
                    "the JWKSStore is missing or faulty",
                ));
                continue;
            };
            let url = format!("{}/{}", spec.url_of(profile), jwks::JWKS);
            let (standing, detail) = match fetch_public(&url, spec.ca_bundle()).await {
                Err(problem) => (Standing::Unread, format!("{url}: {}", problem.message)),
                Ok(set) => match self.key.marks().kids_in(&set.bytes).next() {
                    Some(kid) => (Standing::Trusts, format!("as {kid}, at {url}")),
                    None if jwks::parse_set(&String::from_utf8_lossy(&set.bytes)).is_empty()
                        && !copy.keys.is_empty() =>
                    {
                        (Standing::Unread, format!("{url} is not the profile's set"))
                    }
                    None => (Standing::Clear, url),
                },
            };
            places.push(Place::new("store", &copy.name, standing, detail));
            for peer in copy.peers.iter().filter(|peer| !peer.is_absent) {
                let (standing, detail) =
                    match self.key.kids.iter().find(|kid| peer.keys.contains_key(*kid)) {
                        Some(kid) => (Standing::Trusts, format!("as {kid}, for {profile}")),
                        None => match copy.problems().next() {
                            Some(problem) => (Standing::Unread, problem.message),
                            None => (Standing::Clear, format!("by its part for {profile}")),
                        },
                    };
                places.push(Place::new("peer", &peer.name, standing, detail));
            }
        }
        places
    }
}
