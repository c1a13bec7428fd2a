//! Reads and writes a JWE (RFC 7516), in its compact form or its flattened JSON form.

use keywright_keys::{Algorithm, token::object};
use keywright_providers::Sealed;
use serde::{Deserialize, de::IgnoredAny};
use serde_json::{json, value::RawValue};

use super::{append, decode, encode};

pub(crate) struct Jwe {
    pub header: Header,
    /// The header as it is authenticated.
    protected: String,
    pub encrypted_key: Vec<u8>,
    pub sealed: Sealed,
    pub aad: Vec<u8>,
}

#[derive(Deserialize)]
pub(crate) struct Header {
    pub alg: String,
    pub enc: Algorithm,
    pub kid: Option<String>,
    crit: Option<IgnoredAny>,
    zip: Option<IgnoredAny>,
}

/// Other members are skipped. As a tree, a body of them would take many times its size.
#[derive(Deserialize)]
struct Flattened {
    protected: Option<String>,
    encrypted_key: Option<String>,
    iv: Option<String>,
    ciphertext: Option<String>,
    tag: Option<String>,
    aad: Option<String>,
}

impl Jwe {
    /// With nothing encrypted yet.
    pub(crate) fn begin(alg: &str, enc: Algorithm, kid: &str, aad: &[u8]) -> Self {
        Self {
            protected: encode(json!({"alg": alg, "enc": enc, "kid": kid}).to_string().as_bytes()),
            header: Header { alg: alg.into(), enc, kid: Some(kid.into()), crit: None, zip: None },
            encrypted_key: Vec::new(),
            sealed: Sealed { iv: Vec::new(), ciphertext: Vec::new(), tag: Vec::new() },
            aad: aad.to_vec(),
        }
    }

    /// Takes a string in either form, or a flattened JWE as an object.
    pub(crate) fn parse(given: &RawValue) -> Result<Self, &'static str> {
        let string = serde_json::from_str::<String>(given.get()).ok();
        let text = string.as_deref().map_or(given.get(), str::trim);
        if text.starts_with('{') {
            let Flattened { protected, encrypted_key, iv, ciphertext, tag, aad } =
                serde_json::from_str(text).map_err(|_| MALFORMED)?;
            drop(string);
            let parts = [protected, encrypted_key, iv, ciphertext, tag, aad];
            return Self::from_parts(parts.each_ref().map(|it| it.as_deref().unwrap_or_default()));
        }
        Self::parse_compact(text)
    }

    pub(crate) fn parse_compact(text: &str) -> Result<Self, &'static str> {
        let parts: Vec<&str> = text.splitn(6, '.').collect();
        let [protected, encrypted_key, iv, ciphertext, tag] = parts[..] else {
            return Err(MALFORMED);
        };
        Self::from_parts([protected, encrypted_key, iv, ciphertext, tag, ""])
    }

    /// The additional authenticated data of the content encryption.
    pub(crate) fn authenticated(&self) -> Vec<u8> {
        let mut text = self.protected.clone();
        if !self.aad.is_empty() {
            append(&mut text, &self.aad);
        }
        text.into_bytes()
    }

    /// It has no room for `aad`, which whoever decrypts must then bring.
    pub(crate) fn compact(self) -> String {
        let Sealed { iv, ciphertext, tag } = &self.sealed;
        let mut compact = self.protected;
        [&self.encrypted_key, iv, ciphertext, tag].iter().for_each(|it| append(&mut compact, it));
        compact
    }

    /// Compact, unless there is `aad`, which only the JSON form has room for.
    pub(crate) fn serialize(self) -> String {
        if self.aad.is_empty() {
            return self.compact();
        }
        let Sealed { iv, ciphertext, tag } = &self.sealed;
        let parts = [
            ("encrypted_key", &self.encrypted_key),
            ("iv", iv),
            ("ciphertext", ciphertext),
            ("tag", tag),
        ];
        let mut flattened = json!({"protected": self.protected, "aad": encode(&self.aad)});
        for (name, part) in
            parts.into_iter().filter(|(name, part)| *name != "encrypted_key" || !part.is_empty())
        {
            flattened[name] = encode(part).into();
        }
        drop(self.sealed);
        flattened.to_string()
    }

    fn from_parts([protected, parts @ ..]: [&str; 6]) -> Result<Self, &'static str> {
        let header = decode(protected).and_then(|json| object::<Header>(&json));
        let header =
            header.ok_or("it is not a JWE whose protected header has alg and a known enc")?;
        if header.crit.is_some() || header.zip.is_some() {
            return Err("crit and zip are not supported");
        }
        let [Some(encrypted_key), Some(iv), Some(ciphertext), Some(tag), Some(aad)] =
            parts.map(decode)
        else {
            return Err("a part of it is not base64url");
        };
        Ok(Self {
            header,
            protected: protected.to_owned(),
            encrypted_key,
            sealed: Sealed { iv, ciphertext, tag },
            aad,
        })
    }
}

const MALFORMED: &str = "it is not a compact or flattened JWE";
