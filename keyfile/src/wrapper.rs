//! Finds keys inside other files: a program's own JSON, an env file, YAML or XML. It also finds the
//! kid that stands beside a key.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use keywright_keys::{Algorithm, Problem, quoted};
use serde_json::{Deserializer, Value, json};
use sha2::{Digest, Sha256};

use crate::{
    Examined,
    contents::{Contents, Document, Format, MAX_LAYERS},
    invalid,
    json::Json,
    jwk::Jwk,
    jwk_set::Picked,
    mismatch, text,
};

/// What a file has of keys.
#[derive(Default)]
pub(crate) struct Wrapper {
    parts: Vec<Part>,
    /// What was wrong with the first thing that looked like a key and could not be read.
    fault: Option<Problem>,
}

/// One value that holds a key or certificates.
struct Part {
    key: PartKey,
    labels: Labels,
}

#[derive(PartialEq)]
enum PartKey {
    Jwk(Json),
    Documents(Vec<Document>),
}

/// What the file says about the values below some point.
#[derive(Clone, Default)]
struct Labels {
    kid: Option<String>,
    /// Only Keycloak's is known to be a JWA name.
    algorithm: Option<String>,
    /// Keycloak derives the kids that it does not store.
    is_keycloak: bool,
    layers: usize,
    depth: usize,
}

impl Wrapper {
    /// `None` if nothing in the file looks like a key.
    pub(crate) fn find(bytes: &[u8]) -> Option<Self> {
        let mut wrapper = Self::default();
        wrapper.search(bytes, &Labels::default());
        (!wrapper.parts.is_empty() || wrapper.fault.is_some()).then_some(wrapper)
    }

    /// Whether all that looked like a key is unreadable.
    pub(crate) fn is_empty(&self) -> bool {
        self.parts.is_empty()
    }

    fn search(&mut self, bytes: &[u8], labels: &Labels) {
        let (text, before) = (text::decode(bytes), self.parts.len());
        let mut labels = Labels { depth: labels.depth + 1, ..labels.clone() };
        if labels.depth > MAX_DEPTH || before > MAX_PARTS {
            return;
        }
        let had_fault = self.fault.is_some();
        let start = if text.trim_start().starts_with('[') { Some(0) } else { text.find('{') };
        let values = Deserializer::from_str(&text[start.unwrap_or(text.len())..]).into_iter();
        values.map_while(Result::ok).for_each(|json: Json| self.walk(&json.0, &labels));
        if self.parts.len() > before || self.fault.is_some() && !had_fault {
            return;
        }
        labels.kid = kid_line(&text).or(labels.kid);
        let found = match Contents::under(bytes, 0) {
            Contents::Documents(all) => all.map(|all| self.add(PartKey::Documents(all), &labels)),
            Contents::Jwks(set) => set.and_then(|set| {
                set.all().map(|all| all.iter().for_each(|jwk| self.walk(jwk.0, &labels)))
            }),
            Contents::Unmarked if labels.layers == MAX_LAYERS => return,
            Contents::Unmarked => {
                return self.decode(&text, &Labels { layers: labels.layers + 1, ..labels });
            }
        };
        self.fault = self.fault.take().or(found.err());
    }

    /// Looks into each stretch of base64, on one line or on several.
    fn decode(&mut self, text: &str, labels: &Labels) {
        let text = text::unescape(text);
        for piece in text.split(|c| "\"'`<>,;:={}[]()|".contains(c)) {
            let (before, fault) = (self.parts.len(), self.fault.clone());
            let words: Vec<_> =
                piece.split_whitespace().filter(|it| it.len() >= MIN_BASE64).collect();
            let decoded = words.iter().filter_map(|word| text::base64(word));
            decoded.for_each(|bytes| self.search(&bytes, labels));
            if self.parts.len() == before && words.first().is_some_and(|it| *it != piece.trim()) {
                // The first line of a key looks like one that is cut short.
                let of_words = std::mem::replace(&mut self.fault, fault);
                text::base64(piece).iter().for_each(|bytes| self.search(bytes, labels));
                self.fault = self.fault.take().or(of_words.filter(|_| self.parts.len() == before));
            }
        }
    }

    fn walk(&mut self, value: &Value, labels: &Labels) {
        match value {
            Value::String(text) if text.len() >= MIN_BASE64 => self.search(text.as_bytes(), labels),
            Value::Array(items) => items.iter().for_each(|item| self.walk(item, labels)),
            Value::Object(members) => {
                let mut labels = labels.clone();
                let kids = ["kid", "privatekeyid", "keyid"].iter().find_map(|it| first(&value[it]));
                labels.kid = kids.map(str::to_owned).or(labels.kid);
                labels.is_keycloak |= members.contains_key("realm");
                if members.contains_key("kty") {
                    self.add(PartKey::Jwk(Json(value.clone())), &labels);
                } else if members.contains_key("modulus") && members.contains_key("exponent") {
                    let jwk = Json::rsa_jwk(|name| value[name.to_lowercase()].as_str());
                    self.add(PartKey::Jwk(jwk), &labels);
                } else if let Some(all) = value["components"][KEYCLOAK_KEYS].as_array() {
                    self.keycloak(all, &labels);
                } else {
                    members.values().for_each(|member| self.walk(member, &labels));
                }
            }
            _ => {}
        }
    }

    /// A realm's own keys. Those of its clients are passed over.
    fn keycloak(&mut self, providers: &[Value], labels: &Labels) {
        let before = self.parts.len();
        for provider in providers {
            let (config, kind) = (&provider["config"], first(&provider["providerid"]));
            let mut labels = Labels { is_keycloak: true, ..labels.clone() };
            labels.algorithm = first(&config["algorithm"]).map(str::to_owned);
            labels.kid = first(&config["kid"]).map(str::to_owned);
            match (kind.unwrap_or_default(), first(&config["secret"])) {
                ("hmac-generated", Some(secret)) if !secret.starts_with('*') => {
                    labels.algorithm.get_or_insert("HS256".into());
                    self.add(PartKey::Jwk(Json(json!({"kty": "oct", "k": secret}))), &labels);
                }
                (kind, _) if kind.starts_with("rsa-enc") => {
                    labels.algorithm.get_or_insert("RSA-OAEP".into());
                    self.walk(config, &labels);
                }
                _ => self.walk(config, &labels),
            }
        }
        if !self.parts[before..].iter().any(Part::is_private) {
            self.fault = Some(invalid(
                "this Keycloak export has no private key, as from the admin console; export the \
                 realm with `kc.sh export --realm NAME --file realm.json`",
            ));
        }
    }

    fn add(&mut self, key: PartKey, labels: &Labels) {
        if self.parts.len() <= MAX_PARTS && self.parts.iter().all(|known| known.key != key) {
            self.parts.push(Part { key, labels: labels.clone() });
        }
    }

    /// The one key that has this kid and fits this algorithm. A private key goes before public ones.
    pub(crate) fn pick(
        self,
        algorithm: Option<Algorithm>,
        password: Option<&[u8]>,
        kid: Option<&str>,
    ) -> Result<Examined, Problem> {
        let private: Vec<&Part> = self.parts.iter().filter(|part| part.is_private()).collect();
        if let Some(fault) = self.fault.clone().filter(|_| private.is_empty()) {
            return Err(fault);
        }
        if self.parts.len() > MAX_PARTS || private.len() > MAX_PRIVATE_PARTS {
            return Err(invalid(format!(
                "the file has over {MAX_PRIVATE_PARTS} private keys, or over {MAX_PARTS} keys and \
                 certificates; give only the key"
            )));
        }
        let documents = || self.parts.iter().flat_map(Part::documents);
        let is_one_bundle = self.parts.iter().all(|it| matches!(it.key, PartKey::Documents(_)));
        let parts = if private.is_empty() { self.parts.iter().collect() } else { private };
        if let [part, rest @ ..] = &parts[..]
            && is_one_bundle
            && (rest.is_empty() || !part.is_private() && kid.is_none())
        {
            let key = PartKey::Documents(documents().cloned().collect());
            return Part { key, labels: part.labels.clone() }.open(algorithm, password);
        }
        // A password is tried on one key at most, since that takes long.
        let password = password.filter(|_| parts.len() == 1);
        let is_cheap = |part: &&Part| parts.len() == 1 || !part.is_always_encrypted();
        let opened =
            parts.iter().copied().filter(is_cheap).map(|part| part.open(algorithm, password));
        let mut examined = only(opened.collect(), kid)?;
        let certificates = documents().filter(|it| it.format == Format::Certificate);
        examined.certificates.extend(certificates.map(|it| it.bytes.to_vec()));
        Ok(examined)
    }
}

fn only(opened: Vec<Result<Examined, Problem>>, kid: Option<&str>) -> Result<Examined, Problem> {
    let fault = opened.iter().find_map(|it| it.as_ref().err().cloned());
    let mut fitting: Vec<Examined> = opened.into_iter().flatten().collect();
    if kid.is_some() && fitting.iter().any(|it| it.key.kid.as_deref() == kid) {
        fitting.retain(|it| it.key.kid.as_deref() == kid);
    }
    if fitting.len() > 1 {
        let named = |Examined { key, .. }: &Examined| {
            format!(
                "{} ({})",
                key.kid.as_deref().map_or("no kid".into(), quoted),
                key.spec.algorithm
            )
        };
        return Err(invalid(format!(
            "the file has {} keys that fit; keep one, or pick it by its kid or algorithm: {}",
            fitting.len(),
            fitting.iter().take(MAX_PRIVATE_PARTS).map(named).collect::<Vec<_>>().join(", ")
        )));
    }
    fitting.pop().ok_or(fault.unwrap_or(invalid("the file has several encrypted keys; keep one")))
}

impl Part {
    fn documents(&self) -> &[Document] {
        match &self.key {
            PartKey::Documents(all) => all,
            PartKey::Jwk(_) => &[],
        }
    }

    fn is_private(&self) -> bool {
        matches!(&self.key, PartKey::Jwk(json) if Jwk(&json.0).is_private())
            || self.documents().iter().any(|it| it.format.is_private())
    }

    fn is_always_encrypted(&self) -> bool {
        self.documents().iter().any(|it| matches!(it.format, Format::Pkcs12 | Format::Cosign))
    }

    fn open(&self, asked: Option<Algorithm>, password: Option<&[u8]>) -> Result<Examined, Problem> {
        let Labels { kid, algorithm: stated, is_keycloak, .. } = &self.labels;
        let algorithm = asked.or(stated.as_ref().and_then(|name| name.parse().ok()));
        if let Some(name) =
            stated.as_ref().filter(|it| algorithm.is_none() || it.parse().ok() != algorithm)
        {
            let message = format!(
                "the file's key is for {:.20}; name the algorithm of one of its keys",
                quoted(name)
            );
            return Err(mismatch(message));
        }
        let mut examined = match &self.key {
            PartKey::Jwk(json) => {
                Examined::of_jwk(Picked { key: Jwk(&json.0), half: None }, algorithm)?
            }
            PartKey::Documents(all) => Examined::of_documents(all, algorithm, password)?,
        };
        if examined.key.kid.is_none() {
            let public = examined.key.public_key.as_ref().filter(|_| *is_keycloak);
            let derived = public.map(|key| URL_SAFE_NO_PAD.encode(Sha256::digest(key.spki())));
            examined.key.kid = kid.clone().or(derived);
            examined.has_outer_kid = examined.key.kid.is_some();
        }
        Ok(examined)
    }
}

/// A text, or the first of a list of them.
fn first(value: &Value) -> Option<&str> {
    value.as_str().or(value[0].as_str())
}

/// The value of the only line such as `JWT_KID=abc`. A plain `KEY_ID` is as often a cloud account's.
fn kid_line(text: &str) -> Option<String> {
    let mut kids = text.lines().filter_map(|line| {
        let (name, value) = line.split_once(['=', ':'])?;
        let name = format!(
            "_{}",
            name.trim().trim_matches('"').to_lowercase().replace([' ', '-', '.'], "_")
        );
        let endings = ["_kid", "_private_key_id", "_jwt_key_id", "_signing_key_id"];
        let value = value.trim().trim_end_matches(',').trim_matches(['"', '\'']);
        (endings.iter().any(|it| name.ends_with(it)) && !value.is_empty()).then_some(value)
    });
    kids.next().filter(|_| kids.next().is_none()).map(str::to_owned)
}

const KEYCLOAK_KEYS: &str = "org.keycloak.keys.keyprovider";
/// No key is shorter in base64.
const MIN_BASE64: usize = 56;
/// How deep texts may lie in texts.
const MAX_DEPTH: usize = 6;
const MAX_PARTS: usize = 32;
const MAX_PRIVATE_PARTS: usize = 8;
