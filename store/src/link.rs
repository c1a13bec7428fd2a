use keywright_keys::ObjectRef;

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
    /// It has this keyname, or as a ledger this Key ID, in this namespace, with dots read as underscores.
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

/// A keyname, or the object name that one defaults from.
#[derive(Clone, Copy, Debug)]
pub struct KeyName<'a>(&'a str);

impl<'a> Link<'a> {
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
        Self::KeyName(namespace, KeyName(name))
    }
}

impl std::hash::Hash for KeyName<'_> {
    fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
        self.0.replace('.', "_").hash(state);
    }
}
