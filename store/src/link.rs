//! The relations by which a cached object can be found, other than its name: for example, all
//! ledgers that have keys under one seal.

use std::hash::{DefaultHasher, Hash, Hasher};

use keywright_keys::ObjectRef;

type Label<'a> = (&'a String, &'a String);

/// A relation by which cached objects are found.
#[derive(Clone, Copy, Debug, Hash)]
pub enum Link<'a> {
    /// It was made for the object with this namespace and name.
    Owner(&'a str, &'a str),
    /// Its owner is in this namespace.
    Home(&'a str),
    /// It names, or has keys of, the KeyObject with this namespace and name.
    KeyObject(&'a str, &'a str),
    /// It selects KeyObjects by label in this namespace.
    Selects(&'a str),
    /// It goes by this name in this namespace: a keyname, say, or as a ledger its Key ID.
    KeyName(&'a str, KeyName<'a>),
    /// It imports from the Secret with this namespace and name.
    Imports(&'a str, &'a str),
    /// It records the key with this mark as revoked.
    Revokes(&'a [u8]),
    /// It has imported the key with this mark, and still trusts it.
    HasImported(&'a [u8]),
    /// It has keys under the seal with this id.
    Seal(&'a str),
    /// It has keys under the KEK with this id, or is a keyring that knows it.
    Kek(&'a str),
    /// It may have copies in other namespaces.
    Copies,
}

/// A keyname, or another name that is not an object's own.
#[derive(Clone, Copy, Debug)]
pub struct KeyName<'a>(Name<'a>);

#[derive(Clone, Copy, Debug, Hash)]
enum Name<'a> {
    /// A keyname, or the object name that one defaults from. Dots are read as underscores.
    Key(&'a str),
    ConfigMap(&'a str),
    Store(&'a str),
    RenamedFrom(&'a str),
    Label(&'a str, &'a str),
    /// A digest of some labels. Those that collide only cost a comparison.
    Selector(u64),
}

impl<'a> Link<'a> {
    /// The KeyObjects and the ledgers that are renamed from this one.
    pub fn renamed_from(namespace: &'a str, name: &'a str) -> Self {
        Self::KeyName(namespace, KeyName(Name::RenamedFrom(name)))
    }

    /// [`Link::Owner`] of an object.
    pub fn owner(object: &'a ObjectRef) -> Self {
        Self::Owner(&object.namespace, &object.name)
    }

    /// [`Link::KeyObject`] of an object.
    pub fn key_object(object: &'a ObjectRef) -> Self {
        Self::KeyObject(&object.namespace, &object.name)
    }

    /// [`Link::KeyName`] of a keyname or an object's name.
    pub fn key_name(namespace: &'a str, name: &'a str) -> Self {
        Self::KeyName(namespace, KeyName(Name::Key(name)))
    }

    /// It states this name for its ConfigMap.
    pub(crate) fn config_map(namespace: &'a str, name: &'a str) -> Self {
        Self::KeyName(namespace, KeyName(Name::ConfigMap(name)))
    }

    /// It names the JWKSStore with this name, or is a history that lists it.
    pub fn store(name: &'a str) -> Self {
        Self::KeyName("", KeyName(Name::Store(name)))
    }

    /// It has this label.
    pub(crate) fn label(namespace: &'a str, (key, value): Label<'a>) -> Self {
        Self::KeyName(namespace, KeyName(Name::Label(key, value)))
    }

    /// It selects only KeyObjects that have these labels, in order, and asks for no other's value.
    pub(crate) fn selector(
        namespace: &'a str,
        labels: impl IntoIterator<Item = Label<'a>>,
    ) -> Self {
        let mut digest = DefaultHasher::new();
        labels.into_iter().for_each(|label| label.hash(&mut digest));
        Self::KeyName(namespace, KeyName(Name::Selector(digest.finish())))
    }
}

impl Hash for KeyName<'_> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        match self.0 {
            Name::Key(name) => Name::Key(&name.replace('.', "_")).hash(state),
            other => other.hash(state),
        }
    }
}
