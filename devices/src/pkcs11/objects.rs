//! Finding a token's objects, and reading them.

use cryptoki::object::{Attribute, AttributeType, ObjectClass, ObjectHandle};
use keywright_keys::{Algorithm, Family, PublicKey, Reason, ledger::Blueprint, quoted};

use super::{
    encoding,
    link::Open,
    trouble::{Trouble, stall},
};
use crate::Fault;

/// How a key is found. A token keeps neither kind of name unique.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Name {
    /// The CKA_ID of a key of Keywright's.
    Own(Vec<u8>),
    /// The CKA_LABEL of an adopted key.
    Label(String),
}

impl Name {
    fn attribute(&self) -> Attribute {
        match self {
            Self::Own(id) => Attribute::Id(id.clone()),
            Self::Label(label) => Attribute::Label(label.clone().into_bytes()),
        }
    }
}

impl std::fmt::Display for Name {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Own(id) => write!(f, "the ID {}", keywright_keys::hex(id)),
            Self::Label(label) => write!(f, "the label {}", quoted(label)),
        }
    }
}

/// The CKA_ID for a version. It marks the key as Keywright's, whatever becomes of its label.
pub(crate) fn own_id(key: &Blueprint) -> Vec<u8> {
    let digest = aws_lc_rs::digest::digest(&aws_lc_rs::digest::SHA256, key.id.as_bytes());
    [OWN_PREFIX, &digest.as_ref()[..12]].concat()
}

pub(super) fn is_own_id(id: &[u8]) -> bool {
    id.strip_prefix(OWN_PREFIX).is_some_and(|rest| rest.len() == 12)
}

/// The class of the object that holds the secret.
pub(super) fn class_of(algorithm: Algorithm) -> ObjectClass {
    if algorithm.is_symmetric() { ObjectClass::SECRET_KEY } else { ObjectClass::PRIVATE_KEY }
}

impl Open {
    pub(super) fn all(
        &self,
        name: &Name,
        class: ObjectClass,
    ) -> Result<Vec<ObjectHandle>, Trouble> {
        let objects = self.session.find_objects(&[Attribute::Class(class), name.attribute()])?;
        if objects.is_empty() && !self.sees_keys()? {
            return Err(Fault::LoggedOut.into());
        }
        Ok(objects)
    }

    /// The one private or secret key of this name.
    pub(super) fn key(
        &self,
        name: &Name,
        algorithm: Algorithm,
    ) -> Result<Option<ObjectHandle>, Trouble> {
        let class = class_of(algorithm);
        let mut found = self.found.borrow_mut();
        // A module may give the number of a deleted object to another.
        let is_still_it = |object: &ObjectHandle| {
            let wanted = [Attribute::Class(class), name.attribute()];
            let types = wanted.each_ref().map(Attribute::attribute_type);
            self.session.get_attributes(*object, &types).is_ok_and(|has| has == wanted)
        };
        let object = match found.remove(name).filter(is_still_it) {
            Some(object) => object,
            None => match self.all(name, class)?[..] {
                [] => return Ok(None),
                [object] => object,
                ref several => {
                    let count = several.len();
                    let message = format!("the token has {count} keys with {name}; keep one");
                    return Err(stall(Reason::KeyMismatch, message).into());
                }
            },
        };
        if found.len() >= REMEMBERED_KEYS {
            found.clear();
        }
        found.insert(name.clone(), object);
        Ok(Some(object))
    }

    /// Destroys the secret first, so that an interruption leaves nothing of worth.
    pub(super) fn remove(&self, name: &Name, algorithm: Algorithm) -> Result<(), Trouble> {
        self.found.borrow_mut().remove(name);
        for class in [class_of(algorithm), ObjectClass::PUBLIC_KEY] {
            for object in self.all(name, class)? {
                self.session.destroy_object(object)?;
            }
        }
        Ok(())
    }

    /// An attribute that the token does not have or does not show is `None`.
    pub(super) fn read(
        &self,
        object: ObjectHandle,
        what: AttributeType,
    ) -> Result<Option<Attribute>, Trouble> {
        Ok(self.session.get_attributes(object, &[what])?.pop())
    }

    /// Whether the token says exactly this of the object.
    pub(super) fn has(&self, object: ObjectHandle, value: Attribute) -> Result<bool, Trouble> {
        Ok(self.read(object, value.attribute_type())? == Some(value))
    }

    /// Empty where the token has no value.
    pub(super) fn bytes(
        &self,
        object: ObjectHandle,
        what: AttributeType,
    ) -> Result<Vec<u8>, Trouble> {
        use Attribute::*;
        Ok(match self.read(object, what)? {
            Some(Id(bytes) | EcParams(bytes) | EcPoint(bytes)) => bytes,
            Some(Modulus(bytes) | PublicExponent(bytes)) => bytes,
            _ => Vec::new(),
        })
    }

    /// The public half of a private key, if the token has it and it fits the algorithm.
    pub(super) fn public_key(
        &self,
        name: &Name,
        private: ObjectHandle,
        algorithm: Algorithm,
    ) -> Result<Option<PublicKey>, Trouble> {
        if let Some(key) = self.public_values(private, algorithm)? {
            return Ok(Some(key));
        }
        // Tools pair the halves by ID, and some by label alone.
        let id = self.bytes(private, AttributeType::Id)?;
        let pairing = if id.is_empty() { name.attribute() } else { Attribute::Id(id) };
        let public = Attribute::Class(ObjectClass::PUBLIC_KEY);
        let mut halves = self.session.find_objects(&[public.clone(), pairing.clone()])?;
        if halves.len() > 1 {
            halves = self.session.find_objects(&[public, pairing, name.attribute()])?;
        }
        halves.first().map_or(Ok(None), |half| self.public_values(*half, algorithm))
    }

    fn public_values(
        &self,
        object: ObjectHandle,
        algorithm: Algorithm,
    ) -> Result<Option<PublicKey>, Trouble> {
        let value = |what| self.bytes(object, what);
        Ok(if algorithm.family() == Family::Rsa {
            let modulus = value(AttributeType::Modulus)?;
            PublicKey::from_rsa(&modulus, &value(AttributeType::PublicExponent)?)
        } else {
            let parameters = value(AttributeType::EcParams)?;
            encoding::curve_key(algorithm, &parameters, &value(AttributeType::EcPoint)?)
        })
    }
}

const OWN_PREFIX: &[u8] = b"kwrt";
const REMEMBERED_KEYS: usize = 4096;
