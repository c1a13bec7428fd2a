//! Finds the two ends of a rename. The KeyObject that gives its keys is the source, and the one
//! that takes them is its heir.

use std::sync::Arc;

use keywright_keys::{ObjectRef, ledger::Ledger};

use crate::{Catalog, Index, KeyObjectView, Link, Stored};

impl KeyObjectView {
    /// The object that `spec.renamedFrom` names.
    pub fn renamed_from(&self) -> Option<ObjectRef> {
        let name = self.stated().ok()?.renamed_from.as_deref()?;
        Some(ObjectRef::new(&self.object.namespace, name)).filter(|it| *it != self.object)
    }

    fn awaits_keys(&self) -> bool {
        !self.deleting && self.last_stamp.is_none()
    }
}

impl Catalog {
    /// The objects whose `spec.renamedFrom` names `source`.
    pub fn renamed_from(&self, source: &ObjectRef) -> Vec<Arc<KeyObjectView>> {
        self.key_objects.linked(Link::renamed_from(&source.namespace, &source.name))
    }

    /// The objects that name `source` and have no keys yet.
    pub(crate) fn stated_heirs(&self, source: &ObjectRef) -> Vec<Arc<KeyObjectView>> {
        let mut heirs = self.renamed_from(source);
        heirs.retain(|heir| heir.awaits_keys());
        heirs
    }

    /// The object that a profile's reference stands for. Until an heir has its keys, that is their
    /// source, so that the profile goes on signing.
    pub(crate) fn holder_for(&self, named: ObjectRef) -> ObjectRef {
        let heir = self.key_objects.get(&named).filter(|heir| heir.awaits_keys());
        let source = heir.and_then(|heir| self.key_objects.get(&heir.renamed_from()?));
        source.filter(|it| !it.deleting && it.stamp.is_some()).map_or(named, |it| it.object.clone())
    }
}

impl Index<'_> {
    /// The object whose keys this one is to take. One that comes back under its former name, as
    /// when the commit is reverted, takes its keys back.
    pub fn source_of(self, heir: &KeyObjectView) -> Option<ObjectRef> {
        let ObjectRef { namespace, name } = &heir.object;
        heir.renamed_from().or_else(|| {
            let renamed = self.world.ledgers.linked(Link::renamed_from(namespace, name));
            let uid = self.world.catalog.namespace(namespace)?.uid.clone();
            let mut ledgers = renamed.iter().flat_map(|stored| &stored.record);
            let ledger = ledgers.find(|it| it.header.site.namespace_uid == uid && !it.is_emptied());
            ledger.filter(|_| heir.awaits_keys()).map(|it| it.header.owner.clone())
        })
    }

    /// The objects that wait for the keys of `source`. The first is to get them.
    pub fn heirs_of(self, source: &ObjectRef) -> Vec<Arc<KeyObjectView>> {
        let mut heirs = self.world.catalog.stated_heirs(source);
        for ledger in self.main_ledgers(source).iter().flat_map(|stored| &stored.record) {
            let former = ledger.renamed_from.iter().map(|it| ObjectRef::new(&source.namespace, it));
            let views = former.filter_map(|object| self.world.catalog.key_objects.get(&object));
            heirs.extend(views.filter(|it| self.source_of(it).as_ref() == Some(source)));
        }
        heirs.retain(|heir| heir.awaits_keys());
        heirs.sort_by_key(|heir| (heir.created_at, heir.object.name.clone()));
        heirs
    }

    /// The ledger of this namespace that has a version. A history and a ledger learn of a rename at
    /// different moments, and each is watched apart.
    pub fn ledger_with(self, namespace: &str, id: &str) -> Option<Arc<Stored<Ledger>>> {
        let mut all = self.world.ledgers.linked(Link::Home(namespace)).into_iter();
        all.find(|stored| stored.record.as_ref().is_ok_and(|it| it.version(id).is_some()))
    }
}
