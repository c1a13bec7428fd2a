//! Which device gets a new key, and the record of every device that may have it.

use std::collections::BTreeSet;

use keywright_keys::{Record, ledger::Blueprint, sha256_hex};
use keywright_providers::Creation;
use serde::{Deserialize, Serialize};

use super::records::Note;

/// A device is entered before it is asked, and the record goes only after the key has. So a lost
/// reply, followed by a second try on another node, leaves no key that nobody knows of.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Placement {
    /// The devices that were asked to make or take in the key.
    pub asked: BTreeSet<String>,
    /// The cards that were offered its backup.
    pub copies: BTreeSet<String>,
}

impl Placement {
    pub(super) fn name(key: &Blueprint) -> String {
        format!("placement-{}", key.id)
    }

    /// Orders pairs of node and device, the best for a new key first: one that was asked before,
    /// then one that shares no node with the active version. Consecutive versions begin at
    /// different nodes, which parts the first two, and different KeyObjects spread out.
    pub(super) fn rank(&self, remotes: &[(&str, &str)], request: Creation<'_>) -> Vec<usize> {
        let nodes = Vec::from_iter(remotes.iter().map(|(node, _)| *node).collect::<BTreeSet<_>>());
        let owner = sha256_hex(request.owner.to_string().as_bytes());
        let turn = u64::from_str_radix(&owner[..8], 16).unwrap_or_default();
        let turn = turn.wrapping_add(request.key.number) % nodes.len().max(1) as u64;
        let mut order: Vec<usize> = (0..remotes.len()).collect();
        order.sort_by_cached_key(|index| {
            let (node, device) = remotes[*index];
            let position = nodes.binary_search(&node).unwrap_or_default();
            (
                !self.asked.contains(device),
                request.avoid_device.is_some_and(|avoided| remotes.contains(&(node, avoided))),
                request.avoid_device == Some(device),
                (position + turn as usize) % nodes.len(),
                device,
            )
        });
        order
    }
}

impl Record for Placement {
    const FORMAT: u32 = 1;
}

impl Note for Placement {
    const KIND: &str = "placement";
}

#[cfg(test)]
mod tests {
    use keywright_keys::ObjectRef;
    use serde_json::json;

    use super::*;

    fn first(placement: &Placement, number: u64, avoid_device: Option<&str>) -> &'static str {
        let remotes = [("one", "a"), ("one", "b"), ("two", "c")];
        let key = json!({"id": "1", "name": "main", "number": number, "keyId": "tpm2:a", "spec": {"algorithm": "ES256"}, "provider": "tpm2", "backend": "tpm2"});
        let (key, owner) = (serde_json::from_value(key).unwrap(), ObjectRef::new("team", "api"));
        remotes[placement.rank(&remotes, Creation { key: &key, owner: &owner, avoid_device })[0]].1
    }

    #[test]
    fn a_standby_goes_to_another_node_unless_a_device_was_asked_already() {
        let fresh = Placement::default();
        assert_eq!(BTreeSet::from([1, 2].map(|it| first(&fresh, it, None))), ["a", "c"].into());
        let asked = Placement { asked: ["b".into()].into(), ..Placement::default() };
        for number in 1..5 {
            assert_eq!(first(&fresh, number, Some("b")), "c");
            assert_eq!(first(&fresh, number, Some("c")), "a");
            assert_eq!(first(&asked, number, Some("b")), "b");
        }
    }

    #[test]
    fn format_1_opens_and_a_newer_one_does_not() {
        let stored = r#"{"format":1,"record":{"asked":["a"],"copies":["b"]}}"#;
        let expected = Placement { asked: ["a".into()].into(), copies: ["b".into()].into() };
        assert_eq!(Placement::decode(stored.as_bytes()), Ok(expected));
        assert!(Placement::decode(stored.replace(":1,", ":2,").as_bytes()).is_err());
    }
}
