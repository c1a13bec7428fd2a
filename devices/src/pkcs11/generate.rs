//! Making a key. Tokens differ in the attributes that they take, so each form is tried in turn.

use cryptoki::{
    error::{Error as CallError, RvError},
    object::{Attribute, ObjectClass, ObjectHandle},
};
use keywright_keys::{Algorithm, Family, Reason, ledger::Blueprint};

use super::{
    encoding::{self, Curve},
    link::Open,
    templates::{self, Form},
    trouble::{Trouble, code, refusal, stall},
};

impl Open {
    /// Returns the objects that it has made, the secret one first.
    pub(super) fn generate(&self, key: &Blueprint) -> Result<Vec<ObjectHandle>, Trouble> {
        if self.vendor.keeps_ids_apart {
            self.try_data_object()?;
        }
        let algorithm = key.spec.algorithm;
        let mechanism = templates::generator(algorithm);
        if let Some(bytes) = key.spec.bytes {
            let make = |template: Vec<Attribute>| self.session.generate_key(&mechanism, &template);
            return Ok(vec![first_accepted(secrets(key, bytes), make)?]);
        }
        let mut sizes = vec![match Curve::of(algorithm) {
            Some(curve) => vec![Attribute::EcParams(curve.parameters())],
            None => templates::rsa_size(key.spec.bits.unwrap_or(2048)).into(),
        }];
        if algorithm == Algorithm::EdDsa {
            sizes.push(vec![Attribute::EcParams(encoding::EDWARDS_BY_NAME.into())]);
        }
        let forms = sizes.iter().flat_map(|size| Form::ALL.map(|form| (size, form)));
        let (public, private) = first_accepted(forms, |(size, form)| {
            let mut public = [&form.public(key)[..], size].concat();
            if self.vendor.swaps_public_usages {
                public.retain(|it| !matches!(it, Attribute::Verify(_) | Attribute::Encrypt(_)));
            }
            self.session.generate_key_pair(&mechanism, &public, &form.secret(key))
        })?;
        Ok(vec![private, public])
    }

    /// Without these rights, each try would leave a key that has no ID and can never be found.
    fn try_data_object(&self) -> Result<(), Trouble> {
        let name =
            [Attribute::Class(ObjectClass::DATA), Attribute::Label(b"keywright-trial".into())];
        let attempt = || {
            let mut objects = self.session.find_objects(&name)?;
            if objects.is_empty() {
                let rest = [Attribute::Token(true), Attribute::Value(vec![1])];
                objects.push(self.session.create_object(&[&name[..], &rest].concat())?);
            }
            objects.into_iter().try_for_each(|object| self.session.destroy_object(object))
        };
        match attempt() {
            Err(error) if code(&error) == Some(RvError::FunctionRejected) => {
                let message = "the token keeps a key's ID in an opaque object; give the \
                               authentication key put-opaque, get-opaque and delete-opaque";
                Err(stall(Reason::BackendRefused, message).into())
            }
            other => Ok(other?),
        }
    }
}

/// An HMAC key is a generic secret, or has a type of its own that may fix its length.
fn secrets(key: &Blueprint, bytes: u32) -> Vec<Vec<Attribute>> {
    let sized = |template: Vec<Attribute>| [template, vec![templates::length(bytes)]].concat();
    let usual = Form::ALL[0].secret(key);
    if key.spec.algorithm.family() != Family::Hmac {
        return vec![sized(usual)];
    }
    let mut typed = usual.clone();
    typed.retain(|attribute| !matches!(attribute, Attribute::KeyType(_)));
    typed.extend(templates::key_types(key.spec.algorithm).last().copied().map(Attribute::KeyType));
    let is_usual_size = key.spec == key.spec.algorithm.into();
    [sized(usual), sized(typed.clone())].into_iter().chain(is_usual_size.then_some(typed)).collect()
}

/// Goes on to the next form only while the token finds fault with a template, and so has made
/// nothing. If it takes none, its words on the first are the error.
pub(super) fn first_accepted<F, T>(
    forms: impl IntoIterator<Item = F>,
    attempt: impl Fn(F) -> Result<T, CallError>,
) -> Result<T, CallError> {
    let mut first = None;
    for form in forms {
        match attempt(form) {
            Err(error) if is_about_form(&error) => drop(first.get_or_insert(error)),
            other => return other,
        }
    }
    Err(first.unwrap_or(CallError::NotSupported))
}

fn is_about_form(error: &CallError) -> bool {
    use RvError::*;
    refusal(error).is_some()
        && !matches!(code(error), Some(DeviceMemory | FunctionRejected | ActionProhibited))
}
