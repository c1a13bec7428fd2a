//! One JWK, as [`crate::json`] has read it.

use keywright_keys::{Algorithm, Family, Problem, PublicKey, Usage, quoted};
use keywright_providers::number::unpadded;
use serde_json::Value;

use crate::{
    Imported, invalid, json,
    key::{Curve, Key, Kind, Level},
    mismatch, rsa_key, secret,
    text::{self, Bytes},
    unsupported,
};

#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Jwk<'a>(pub(crate) &'a Value);

impl<'a> Jwk<'a> {
    pub(crate) fn import(self, algorithm: Algorithm) -> Result<Imported, Problem> {
        self.check(algorithm)?;
        let kid = self.text("kid")?.or(self.kid());
        if kid.is_some_and(|kid| kid.contains(char::REPLACEMENT_CHARACTER)) {
            return Err(invalid("the JWK's kid is not UTF-8; save the file as UTF-8"));
        }
        let imported = match self.kind()? {
            Some(kind) => self.key(kind)?.import(algorithm)?,
            None => secret::import(&self.required("k")?, algorithm)?,
        };
        Ok(Imported { kid: kid.map(str::to_owned), ..imported })
    }

    pub(crate) fn usual_algorithm(self) -> Result<Algorithm, Problem> {
        let algorithm = match (self.kind()?, self.text("alg")?) {
            (None, None | Some("dir")) => {
                return Err(invalid(
                    "this oct JWK does not say what it is for; \
                     name the algorithm, such as HS256 or A256GCM",
                ));
            }
            (_, Some(alg)) => alg.parse().map_err(|_| {
                mismatch(format!(
                    "the JWK's alg is {}, which is not supported; remove it and name the algorithm",
                    shown(alg)
                ))
            })?,
            (Some(Kind::Rsa), None) if self.check(Algorithm::Rs256).is_err() => {
                Algorithm::RsaOaep256
            }
            (Some(kind), None) => kind.usual(),
        };
        self.check(algorithm).map(|()| algorithm)
    }

    pub(crate) fn kid(self) -> Option<&'a str> {
        self.0["kid"].as_str().or(self.0["keyid"].as_str())
    }

    pub(crate) fn is_private(self) -> bool {
        ["d", "k", "priv"].iter().any(|name| !self.0[name].is_null())
    }

    /// Whether it is the public half of `whole`.
    pub(crate) fn is_half_of(self, whole: Self) -> bool {
        let number = |key: Self, name| Some(unpadded(&key.bytes(name).ok()??).to_vec());
        let numbers = |key| ["n", "e", "x", "y", "pub"].map(|name| number(key, name));
        !self.is_private()
            && whole.is_private()
            && numbers(self).iter().any(Option::is_some)
            && numbers(self) == numbers(whole)
    }

    /// The DER of each certificate of its `x5c`.
    pub(crate) fn certificates(self) -> Vec<Vec<u8>> {
        let listed = self.0["x5c"].as_array().into_iter().flatten().filter_map(Value::as_str);
        listed.map(|text| text::base64(text).unwrap_or_default().to_vec()).collect()
    }

    /// Whether the key's type and stated purpose allow this algorithm.
    pub(crate) fn check(self, algorithm: Algorithm) -> Result<(), Problem> {
        match self.kind()? {
            Some(kind) => kind.check(algorithm)?,
            None if algorithm.is_symmetric() => {}
            None => {
                return Err(mismatch(format!(
                    "this oct JWK is a secret, and does not fit {algorithm}; \
                     name an HS or AES algorithm, or give another key"
                )));
            }
        }
        let contradiction = |name: &str, value: &str| {
            Err(mismatch(format!(
                "the JWK's {name} is {}, which contradicts {algorithm}; \
                 change the algorithm, or remove {name} if it is wrong",
                shown(value)
            )))
        };
        match self.text("alg")? {
            Some("dir") if algorithm.family() == Family::Aes => {}
            Some(alg) if alg.parse() != Ok(algorithm) => return contradiction("alg", alg),
            _ => {}
        }
        if let Some(usage) = self.text("use")?.filter(|usage| *usage != algorithm.usage().name()) {
            return contradiction("use", usage);
        }
        let operations = self.0["keyops"].as_array().into_iter().flatten();
        let operations: Vec<_> = operations.filter_map(Value::as_str).collect();
        let signs = algorithm.usage() == Usage::Sig;
        let allows = |operation: &&str| matches!(*operation, "sign" | "verify") == signs;
        match operations.first() {
            Some(first) if !operations.iter().any(allows) => contradiction("key_ops", first),
            _ => Ok(()),
        }
    }

    /// A secret has no kind.
    fn kind(self) -> Result<Option<Kind>, Problem> {
        let required = |name| self.text(name)?.ok_or_else(|| missing(name));
        let on_curve = |name| unsupported(&format!("a JWK on curve {}", shown(name)));
        Ok(Some(match required("kty")? {
            "oct" => return Ok(None),
            "RSA" | "RSA-HSM" => Kind::Rsa,
            "EC" | "EC-HSM" => match required("crv")? {
                "SM2" => Kind::National(Algorithm::Sm2),
                name if name.starts_with("GC256") => Kind::National(Algorithm::Gost256),
                name if name.starts_with("GC512") => Kind::National(Algorithm::Gost512),
                "P-256K" => Kind::Ec(Curve::Secp256k1),
                name => {
                    let curve = Curve::ALL.into_iter().find(|curve| curve.name() == name);
                    Kind::Ec(curve.ok_or_else(|| on_curve(name))?)
                }
            },
            "OKP" => match required("crv")? {
                "Ed25519" => Kind::Ed25519,
                name => return Err(on_curve(name)),
            },
            "AKP" => Kind::MlDsa(match required("alg")? {
                "ML-DSA-44" => Level::L44,
                "ML-DSA-65" => Level::L65,
                "ML-DSA-87" => Level::L87,
                alg => return Err(unsupported(&format!("an AKP JWK for {}", shown(alg)))),
            }),
            kty => {
                let kty = shown(kty);
                return Err(invalid(format!(
                    "the JWK's kty is {kty}; use RSA, EC, OKP, AKP or oct"
                )));
            }
        }))
    }

    fn key(self, kind: Kind) -> Result<Key, Problem> {
        match kind {
            Kind::Rsa | Kind::RsaPss => self.rsa(),
            Kind::Ec(curve) => {
                let coordinate = |name| {
                    curve.padded(&self.required(name)?).ok_or_else(|| {
                        invalid(format!("the JWK's {name} is too long for its crv; check both"))
                    })
                };
                let point = [&[UNCOMPRESSED][..], &coordinate("x")?, &coordinate("y")?].concat();
                match self.bytes("d")? {
                    Some(scalar) => Key::from_ec_parts(curve, &scalar, &point),
                    None => Key::from_public(kind, &point),
                }
            }
            Kind::National(algorithm) if self.bytes("d")?.is_some() => Err(invalid(format!(
                "JOSE has no standard JWK for {algorithm}; give a private key as PEM or DER"
            ))),
            Kind::National(algorithm) => {
                let curve = self.0["crv"].as_str().unwrap_or_default();
                let key = PublicKey::from_national_point(
                    curve,
                    &self.required("x")?,
                    &self.required("y")?,
                );
                Key::from_national_spki(algorithm, key.ok_or_else(|| kind.damaged())?.spki())
            }
            Kind::Ed25519 => self.seeded(kind, "x", "d", Key::from_ed25519_seed),
            Kind::MlDsa(level) => {
                self.seeded(kind, "pub", "priv", |seed| Key::from_ml_dsa_seed(level, seed))
            }
        }
    }

    /// `dp`, `dq` and `qi` follow from the rest, and are worked out again.
    fn rsa(self) -> Result<Key, Problem> {
        if !self.0["oth"].is_null() {
            return Err(rsa_key::multi_prime());
        }
        let (n, e) = (self.required("n")?, self.required("e")?);
        match (self.bytes("d")?, self.bytes("p")?, self.bytes("q")?) {
            (None, None, None) => rsa_key::public(&n, &e),
            (None, ..) => Err(missing("d")),
            (Some(d), Some(p), Some(q)) => rsa_key::from_numbers(&n, &e, &d, Some([&p, &q])),
            (Some(d), ..) => rsa_key::from_numbers(&n, &e, &d, None),
        }
    }

    fn seeded(
        self,
        kind: Kind,
        public: &str,
        private: &str,
        expand: impl Fn(&[u8]) -> Result<Key, Problem>,
    ) -> Result<Key, Problem> {
        let stated = Key::from_public(kind, &self.required(public)?)?;
        match self.bytes(private)? {
            Some(seed) => expand(&seed)?.matching(&stated),
            None => Ok(stated),
        }
    }

    fn required(self, name: &str) -> Result<Bytes, Problem> {
        self.bytes(name)?.ok_or_else(|| missing(name))
    }

    fn bytes(self, name: &str) -> Result<Option<Bytes>, Problem> {
        let wrong = || invalid(format!("the JWK's {name} is not base64url; export the key again"));
        self.text(name)?.map(|value| text::base64(value).ok_or_else(wrong)).transpose()
    }

    fn text(self, name: &str) -> Result<Option<&'a str>, Problem> {
        match &self.0[name] {
            Value::Null => Ok(None),
            Value::String(text) => Ok(Some(text)),
            value if json::is_doubled(value) => Err(invalid(format!(
                "the JWK has {name} twice, with different values; keep the right one"
            ))),
            _ => Err(invalid(format!("the JWK's {name} is not a string; put it in quotes"))),
        }
    }
}

fn missing(name: &str) -> Problem {
    invalid(format!("the JWK has no {name}; export the key again, whole"))
}

/// A long value that is unlike every registered name may be a key in the wrong member.
fn shown(name: &str) -> String {
    let is_like_one = !name.contains(char::is_lowercase) || name.starts_with("brainpool");
    if name.len() <= if is_like_one { 18 } else { 10 } {
        quoted(name)
    } else {
        "(too long to be a name)".into()
    }
}

const UNCOMPRESSED: u8 = 4;
