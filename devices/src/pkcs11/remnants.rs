//! What SoftHSM2 leaves when its process dies while it makes a key.
//!
//! It is a library, and writes each object in steps: its defaults one by one, then the template with
//! the name, then the value. Another token is not searched, since the signs below are SoftHSM2's.

use std::{thread, time::Duration};

use cryptoki::{
    error::RvError,
    object::{Attribute, AttributeType, ObjectHandle},
};
use keywright_keys::{Family, ledger::Blueprint};

use super::{
    key::Key,
    link::Open,
    objects::{Name, class_of, own_id},
    trouble::{Trouble, code, refusal},
};

impl Open {
    /// Destroys the objects that never got their template, and this key if it never got its value.
    /// None of them holds any key material.
    pub(super) fn remove_remnants(&self, key: &Blueprint) -> Result<(), Trouble> {
        if !self.vendor.leaves_remnants {
            return Ok(());
        }
        let suspects = self.unfinished(key)?;
        if suspects.is_empty() {
            return Ok(());
        }
        // Another process may be writing one at this moment.
        thread::sleep(Duration::from_secs(1));
        for object in self.unfinished(key)?.into_iter().filter(|it| suspects.contains(it)) {
            let is_this_key = || self.has(object, Attribute::Id(own_id(key)));
            if self.lacks_template(object) || is_this_key()? && self.lacks_value(object, key)? {
                self.session.destroy_object(object)?;
                tracing::info!("removed an object that an interrupted creation had left");
            }
        }
        Ok(())
    }

    /// It is the template that marks an object as the token's. True session objects would be this
    /// process's own, and it has none now.
    fn unfinished(&self, key: &Blueprint) -> Result<Vec<ObjectHandle>, Trouble> {
        let mut objects = self.session.find_objects(&[])?;
        let marked = self.session.find_objects(&[Attribute::Token(true)])?;
        objects.retain(|object| !marked.contains(object));
        for object in self.all(&Name::Own(own_id(key)), class_of(key.spec.algorithm))? {
            objects.extend(self.lacks_value(object, key)?.then_some(object));
        }
        Ok(objects)
    }

    /// Nothing is destroyed only because a search has missed it.
    fn lacks_template(&self, object: ObjectHandle) -> bool {
        match self.session.get_attributes(object, &[AttributeType::Token]) {
            Ok(found) => found == [Attribute::Token(false)],
            // It has not even a class.
            Err(error) => code(&error) == Some(RvError::AttributeValueInvalid),
        }
    }

    fn lacks_value(&self, object: ObjectHandle, key: &Blueprint) -> Result<bool, Trouble> {
        match key.spec.algorithm.family() {
            Family::Rsa => self.has(object, Attribute::Modulus(Vec::new())),
            Family::Ec | Family::Ed25519 => self.has(object, Attribute::EcParams(Vec::new())),
            // A secret's value cannot be read, but an empty one is refused for its size.
            _ => {
                let key = Key { open: self, object, spec: key.spec, public_key: None };
                Ok(self.has(object, Attribute::Local(false))?
                    && matches!(key.works(), Err(Trouble::Call(it)) if refusal(&it).is_some()))
            }
        }
    }
}
