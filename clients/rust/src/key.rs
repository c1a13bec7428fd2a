//! Encryption and bare signatures, with a KeyObject.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use serde::{Deserialize, Deserializer, Serialize, de::DeserializeOwned};
use zeroize::Zeroizing;

use crate::{Error, Object, escaped};

/// A KeyObject, or one version of it.
#[derive(Clone)]
pub struct Key {
    object: Object,
    /// The name of one key of its ring.
    name: Option<String>,
}

/// What is public of a version.
#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Version {
    /// The name of its key in the ring.
    pub key: String,
    /// Its number.
    pub version: u64,
    /// Its own Key ID.
    #[serde(rename = "keyID")]
    pub key_id: String,
    /// Its algorithm's JWA name.
    pub alg: String,
    /// Where it stands.
    pub state: State,
    /// In PEM. A symmetric key has none.
    pub public_key: Option<String>,
}

/// Where a version stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[non_exhaustive]
pub enum State {
    /// It is next, and has not been used.
    Standby,
    /// It signs or encrypts.
    Active,
    /// It still verifies or decrypts.
    Retained,
    /// The signer no longer uses it.
    Expired,
    /// A state of a later release.
    #[serde(other)]
    Unknown,
}

/// The versions of a key that have not ended.
#[derive(Debug, Deserialize)]
#[non_exhaustive]
pub struct Versions {
    /// The one that was asked for, or the active one, or else the newest.
    pub current: Version,
    /// All of them, the oldest first.
    pub versions: Vec<Version>,
}

/// A bare signature.
#[derive(Deserialize)]
#[non_exhaustive]
pub struct Signature {
    /// In JOSE's form: for ECDSA, r and s side by side.
    #[serde(deserialize_with = "bytes")]
    pub signature: Vec<u8>,
    /// The Key ID of the version that made it.
    #[serde(rename = "keyID")]
    pub key_id: String,
}

/// A ciphertext, and what it now depends on.
#[derive(Debug, Deserialize)]
#[non_exhaustive]
pub struct Encrypted {
    /// The text to store.
    pub ciphertext: String,
    /// The Key ID of the version that decrypts it.
    #[serde(rename = "keyID")]
    pub key_id: String,
}

/// A key to encrypt large data with. Store `ciphertext` beside the data.
#[derive(Deserialize)]
#[non_exhaustive]
pub struct DataKey {
    /// The key.
    #[serde(deserialize_with = "bytes")]
    pub plaintext: Zeroizing<Vec<u8>>,
    /// What [`Key::decrypt`] turns into the key again.
    pub ciphertext: String,
}

/// The routes take some of these each.
#[derive(Default, Serialize)]
struct Request<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    plaintext: Option<Zeroizing<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    ciphertext: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    to: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    aad: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    data: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    digest: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    alg: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    bytes: Option<usize>,
    key: Option<&'a str>,
}

#[derive(Deserialize)]
struct Decrypted {
    #[serde(deserialize_with = "bytes")]
    plaintext: Zeroizing<Vec<u8>>,
}

impl Key {
    pub(crate) fn new(object: Object) -> Self {
        Self { object, name: None }
    }

    /// Picks one key of a ring that has several for the same job.
    pub fn named(self, name: Option<&str>) -> Self {
        Self { name: name.map(str::to_owned), ..self }
    }

    /// Encrypts to the active version. `aad` ties the ciphertext to its place, and may be empty.
    pub async fn encrypt(&self, plaintext: &[u8], aad: &[u8]) -> Result<Encrypted, Error> {
        let plaintext = Some(Zeroizing::new(encode(plaintext)));
        let request = Request { plaintext, aad: Some(encode(aad)), ..Request::default() };
        self.post("encrypt", request).await
    }

    /// The reverse. It fails unless `aad` is the same.
    pub async fn decrypt(&self, ciphertext: &str, aad: &[u8]) -> Result<Zeroizing<Vec<u8>>, Error> {
        let (ciphertext, aad) = (Some(ciphertext), Some(encode(aad)));
        let request = Request { ciphertext, aad, ..Request::default() };
        self.post::<Decrypted>("decrypt", request).await.map(|reply| reply.plaintext)
    }

    /// Moves a ciphertext to the active version. With no `aad`, it keeps the one that it carries.
    pub async fn rewrap(&self, ciphertext: &str, aad: Option<&[u8]>) -> Result<Encrypted, Error> {
        let (ciphertext, aad) = (Some(ciphertext), aad.map(encode));
        let request = Request { ciphertext, aad, ..Request::default() };
        self.post("rewrap", request).await
    }

    /// The same, to the active version of another KeyObject of the namespace.
    pub async fn rewrap_to(
        &self,
        other: &str,
        ciphertext: &str,
        aad: Option<&[u8]>,
    ) -> Result<Encrypted, Error> {
        let (ciphertext, aad, to) = (Some(ciphertext), aad.map(encode), Some(other));
        self.post("rewrap", Request { ciphertext, aad, to, ..Request::default() }).await
    }

    /// Makes a random key of this length, and encrypts it to the active version.
    pub async fn data_key(&self, bytes: usize, aad: &[u8]) -> Result<DataKey, Error> {
        let request = Request { bytes: Some(bytes), aad: Some(encode(aad)), ..Request::default() };
        self.post("datakey", request).await
    }

    /// Decrypts a bare RSA-OAEP block with SHA-256 and no label.
    pub async fn unwrap(&self, block: &[u8]) -> Result<Zeroizing<Vec<u8>>, Error> {
        let request = Request { ciphertext: Some(&encode(block)), ..Request::default() };
        self.post::<Decrypted>("unwrap", request).await.map(|reply| reply.plaintext)
    }

    /// Signs at most 10 MiB.
    pub async fn sign(&self, data: &[u8]) -> Result<Signature, Error> {
        self.post("sign", Request { data: Some(encode(data)), ..Request::default() }).await
    }

    /// Makes a MAC with an HS key.
    pub async fn mac(&self, data: &[u8]) -> Result<Signature, Error> {
        self.post("mac", Request { data: Some(encode(data)), ..Request::default() }).await
    }

    /// Signs a digest with ECDSA or RSA. It fails unless the version that signs has this `alg`.
    pub async fn sign_digest(&self, alg: &str, digest: &[u8]) -> Result<Signature, Error> {
        let request =
            Request { digest: Some(encode(digest)), alg: Some(alg), ..Request::default() };
        self.post("sign", request).await
    }

    /// The versions that have not ended.
    pub async fn versions(&self) -> Result<Versions, Error> {
        self.list(None).await
    }

    /// The version with this number, even if it has expired. A revoked one is refused.
    pub async fn version(&self, number: u64) -> Result<Version, Error> {
        self.list(Some(format!("version={number}"))).await.map(|found| found.current)
    }

    /// The current version, and a key that uses only that one. Its signatures so always fit the
    /// version's public key. After a rotation it refuses to sign, with [`crate::Kind::NotActive`].
    pub async fn pin(&self) -> Result<(Self, Version), Error> {
        let version = self.versions().await?.current;
        let object = Object { name: version.key_id.clone(), ..self.object.clone() };
        Ok((Self::new(object), version))
    }

    async fn list(&self, query: Option<String>) -> Result<Versions, Error> {
        let name = self.name.iter().map(|name| format!("key={}", escaped(name)));
        let query: Vec<String> = name.chain(query).collect();
        self.object.call(&format!("versions?{}", query.join("&")), None).await
    }

    async fn post<T: DeserializeOwned>(
        &self,
        verb: &str,
        request: Request<'_>,
    ) -> Result<T, Error> {
        self.object.post(verb, &Request { key: self.name.as_deref(), ..request }).await
    }
}

fn encode(bytes: &[u8]) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

fn bytes<'de, D: Deserializer<'de>, T: From<Vec<u8>>>(deserializer: D) -> Result<T, D::Error> {
    let text = Zeroizing::<String>::deserialize(deserializer)?;
    URL_SAFE_NO_PAD.decode(&*text).map(T::from).map_err(serde::de::Error::custom)
}
