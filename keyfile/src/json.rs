//! JSON as many programs write their keys. `KeyOps` and `key_ops` both become `keyops`, an empty
//! text is no member, and a member that stands twice with different values is marked.

use std::fmt;

use serde::de::{Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::{Map, Value, json};
use zeroize::Zeroize;

/// A value whose texts are wiped when it is dropped.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Json(pub(crate) Value);

impl Json {
    /// The JWK for .NET's `RSAParameters`, given a way to look them up.
    pub(crate) fn rsa_jwk<'a>(parameter: impl Fn(&str) -> Option<&'a str>) -> Self {
        let mut jwk = Self(json!({"kty": "RSA"}));
        for (ours, theirs) in
            [("n", "Modulus"), ("e", "Exponent"), ("d", "D"), ("p", "P"), ("q", "Q")]
        {
            jwk.0[ours] = parameter(theirs).into();
        }
        jwk
    }

    fn take(mut self) -> Value {
        self.0.take()
    }
}

/// Whether this is what stands for a member with two values.
pub(crate) fn is_doubled(value: &Value) -> bool {
    value[DOUBLED] == true
}

impl Drop for Json {
    fn drop(&mut self) {
        wipe(&mut self.0);
    }
}

fn wipe(value: &mut Value) {
    match value {
        Value::String(text) => text.zeroize(),
        Value::Array(items) => items.iter_mut().for_each(wipe),
        Value::Object(members) => members.values_mut().for_each(wipe),
        _ => {}
    }
}

impl<'de> Deserialize<'de> for Json {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Reader)
    }
}

struct Reader;

impl<'de> Visitor<'de> for Reader {
    type Value = Json;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    fn visit_unit<E>(self) -> Result<Json, E> {
        Ok(Json::default())
    }

    fn visit_bool<E>(self, value: bool) -> Result<Json, E> {
        Ok(Json(value.into()))
    }

    fn visit_i64<E>(self, value: i64) -> Result<Json, E> {
        Ok(Json(value.into()))
    }

    fn visit_u64<E>(self, value: u64) -> Result<Json, E> {
        Ok(Json(value.into()))
    }

    fn visit_f64<E>(self, value: f64) -> Result<Json, E> {
        Ok(Json(value.into()))
    }

    fn visit_str<E>(self, text: &str) -> Result<Json, E> {
        Ok(Json((!text.is_empty()).then_some(text).into()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut access: A) -> Result<Json, A::Error> {
        let mut items = Vec::new();
        while let Some(item) = access.next_element::<Json>()? {
            items.push(item);
        }
        Ok(Json(items.into_iter().map(Json::take).collect()))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut access: A) -> Result<Json, A::Error> {
        let mut object = Json(Map::new().into());
        while let Some((mut name, value)) = access.next_entry::<String, Json>()? {
            name.make_ascii_lowercase();
            name.retain(|c| c != '_');
            let is_empty_list = name != "keys" && value.0.as_array().is_some_and(Vec::is_empty);
            if value.0.is_null() || is_empty_list {
                continue;
            }
            match Json(object.0[&name].take()) {
                earlier if earlier.0.is_null() || earlier == value => object.0[name] = value.take(),
                _ => object.0[name] = json!({DOUBLED: true}),
            }
        }
        Ok(object)
    }
}

/// No member that was read has a capital.
const DOUBLED: &str = "Doubled";
