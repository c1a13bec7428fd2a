//! The two Secrets that hold authorities.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use k8s_openapi::{ByteString, api::core::v1::Secret};
use keywright_crds::{names, rules};
use keywright_keys::Problem;
use keywright_store::Cached;
use kube::api::ObjectMeta;
use zeroize::Zeroizing;

use super::{Pair, Root};

/// The Secret that only the operator writes.
pub(super) const IN_USE: &str = "keywright-ca-in-use";

/// The Secret `keywright-ca`.
pub(super) struct Wanted {
    pub metadata: ObjectMeta,
    /// `None` if the Secret has no entries.
    pair: Option<Result<Arc<Pair>, Problem>>,
}

impl Wanted {
    /// Its authority, if that can sign now. `None` asks for a new one.
    pub(super) fn usable(&self) -> Result<Option<Arc<Pair>>, Problem> {
        let checked = self.pair.clone().map(|pair| pair.and_then(|it| it.check().map(|()| it)));
        checked.transpose().map_err(|problem| problem.at(format!("the Secret {}", names::CA)))
    }

    /// How long a new certificate is published before it signs, and the old one afterwards.
    pub(super) fn publish_ahead(&self) -> Result<Duration, Problem> {
        let text = rules::annotation(&self.metadata, PUBLISH_AHEAD).unwrap_or("1h");
        let at = |problem: Problem| problem.at(format!("the annotation {PUBLISH_AHEAD}"));
        text.parse::<keywright_keys::Duration>().map(Duration::from).map_err(at)
    }

    pub(super) fn data(pair: &Pair) -> Data {
        entries("ca", pair).into()
    }
}

impl Cached for Wanted {
    type Raw = Secret;

    fn read(secret: Secret, _: Option<&Self>) -> Self {
        let files = Files::new(secret.data);
        // In a TLS Secret, as cert-manager writes it, `ca.crt` is the issuer of `tls.crt`.
        let pair = match files.0.contains_key("tls.key") {
            true => Pair::read(&[files.get("tls.crt"), files.get("ca.crt")], files.get("tls.key")),
            false => files.pair("ca"),
        };
        let pair = Some(pair.map(Arc::new)).filter(|_| !files.0.is_empty());
        Self { metadata: secret.metadata, pair }
    }
}

/// The Secret [`IN_USE`].
pub(super) struct InUse {
    pub resource_version: Option<String>,
    /// `None` if it is damaged.
    pub root: Option<Arc<Root>>,
}

impl InUse {
    pub(super) fn data(root: &Root) -> Data {
        let pairs = [
            ("ca", Some(&root.active)),
            ("next", root.next.as_ref()),
            ("former", root.former.as_ref()),
        ];
        pairs.into_iter().filter_map(|(name, pair)| Some(entries(name, pair?))).flatten().collect()
    }
}

impl Cached for InUse {
    type Raw = Secret;

    fn read(secret: Secret, _: Option<&Self>) -> Self {
        let files = Files::new(secret.data);
        let pair = |name| files.pair(name).ok().map(Arc::new);
        let root = pair("ca").map(|active| Root::new(active, pair("next"), pair("former")));
        Self { resource_version: secret.metadata.resource_version, root: root.map(Arc::new) }
    }
}

type Data = BTreeMap<String, ByteString>;

struct Files(BTreeMap<String, Zeroizing<Vec<u8>>>);

impl Files {
    fn new(data: Option<Data>) -> Self {
        Self(data.into_iter().flatten().map(|(name, bytes)| (name, bytes.0.into())).collect())
    }

    /// An entry, without the byte order mark that Windows puts first.
    fn get(&self, name: &str) -> &[u8] {
        let bytes = self.0.get(name).map_or(&[][..], |bytes| bytes);
        bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes)
    }

    fn pair(&self, name: &str) -> Result<Pair, Problem> {
        Pair::read(&[self.get(&format!("{name}.crt"))], self.get(&format!("{name}.key")))
    }
}

fn entries(name: &str, pair: &Pair) -> [(String, ByteString); 2] {
    [
        (format!("{name}.crt"), ByteString(pair.chain_pem().collect::<String>().into())),
        (format!("{name}.key"), ByteString(pair.key_pem().to_vec())),
    ]
}

const PUBLISH_AHEAD: &str = "keywright.dev/publish-ahead";
