//! A YubiKey as we understand it from Yubico's libraries. It has no RSA.

use std::{
    collections::BTreeMap,
    mem,
    sync::{Arc, Mutex, MutexGuard},
};

use aws_lc_rs::{
    cipher::{self, EncryptingKey, UnboundCipherKey},
    digest::{self, Digest},
    signature::{self, EcdsaKeyPair, Ed25519KeyPair},
};
use des::cipher::{BlockCipherEncrypt, KeyInit};
use keywright_devices::{
    Fault,
    yubikey::{Link, Readers},
};
use keywright_providers::random_bytes;
use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair};

/// A card in its reader.
#[derive(Clone)]
pub struct Scripted(Arc<Mutex<Card>>);

#[derive(Default)]
pub struct Card {
    pub firmware: [u8; 3],
    /// The cipher's identifier, and the key.
    pub management: (u8, Vec<u8>),
    pub keys: BTreeMap<u8, Key>,
    pub objects: BTreeMap<Vec<u8>, Vec<u8>>,
    /// The card is pulled after it has carried out this many more APDUs, before its last reply.
    pub pulled_after: Option<usize>,
    pub pins_sent: usize,
    pub attester: Option<Issuer<'static, KeyPair>>,
    session: Session,
}

#[derive(Default)]
struct Session {
    is_otp: bool,
    has_pin: bool,
    is_managed: bool,
    witness: Vec<u8>,
    chained: Vec<u8>,
    unsent: Vec<u8>,
}

pub struct Key {
    pub kind: u8,
    pub pair: KeyPair,
    pub is_generated: bool,
    pub needs_touch: bool,
}

impl Key {
    pub fn imported(kind: u8) -> Self {
        let algorithm = match kind {
            0x11 => &rcgen::PKCS_ECDSA_P256_SHA256,
            0x14 => &rcgen::PKCS_ECDSA_P384_SHA384,
            _ => &rcgen::PKCS_ED25519,
        };
        let pair = KeyPair::generate_for(algorithm).unwrap();
        Self { kind, pair, is_generated: false, needs_touch: false }
    }

    fn sign(&self, input: &[u8]) -> Vec<u8> {
        let pkcs8 = self.pair.serialized_der();
        let (scheme, hash) = match self.kind {
            0x11 => (&signature::ECDSA_P256_SHA256_ASN1_SIGNING, &digest::SHA256),
            0x14 => (&signature::ECDSA_P384_SHA384_ASN1_SIGNING, &digest::SHA384),
            _ => return Ed25519KeyPair::from_pkcs8(pkcs8).unwrap().sign(input).as_ref().into(),
        };
        let digest = Digest::import_less_safe(input, hash).unwrap();
        EcdsaKeyPair::from_pkcs8(scheme, pkcs8)
            .unwrap()
            .sign_digest(&digest)
            .unwrap()
            .as_ref()
            .into()
    }
}

impl Scripted {
    /// As it leaves the factory.
    pub fn new(firmware: [u8; 3]) -> Self {
        let cipher = if firmware >= [5, 7, 0] { 0x0a } else { 0x03 };
        let management = (cipher, [1, 2, 3, 4, 5, 6, 7, 8].repeat(3));
        let mut card = Card { firmware, management, ..Card::default() };
        if firmware >= [4, 3, 0] {
            let (mut params, key) = (
                CertificateParams::default(),
                KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap(),
            );
            params.distinguished_name.push(DnType::CommonName, "Scripted attestation");
            // A YubiKey 4's does not say that it may issue certificates.
            if firmware[0] > 4 {
                params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
            }
            let certificate = tlv(0x70, params.self_signed(&key).unwrap().der());
            card.objects.insert(vec![0x5f, 0xff, 1], certificate);
            card.attester = Some(Issuer::new(params, key));
        }
        Self(Arc::new(card.into()))
    }

    pub fn card(&self) -> MutexGuard<'_, Card> {
        self.0.lock().unwrap()
    }
}

impl Readers for Scripted {
    fn names(&self) -> Result<Vec<String>, Fault> {
        Ok(vec!["scripted".into()])
    }

    fn connect(&self, _: &str) -> Result<Option<Box<dyn Link>>, Fault> {
        self.card().session = Session::default();
        Ok(Some(Box::new(self.clone())))
    }
}

impl Link for Scripted {
    fn transmit(&mut self, apdu: &[u8]) -> Result<Vec<u8>, Fault> {
        let (mut card, pulled) = (self.card(), Err(Fault::Absent("pulled".into())));
        if card.pulled_after == Some(0) {
            return pulled;
        }
        assert_eq!(usize::from(apdu[4]), apdu.len() - 5, "not a short APDU");
        card.session.chained.extend(&apdu[5..]);
        let outcome = if apdu[0] == 0x10 {
            Ok(vec![])
        } else {
            let data = mem::take(&mut card.session.chained);
            card.answer(apdu[1], apdu[2], apdu[3], &data)
        };
        card.pulled_after = card.pulled_after.map(|left| left - 1);
        if card.pulled_after == Some(0) {
            return pulled;
        }
        Ok(outcome.map_or_else(
            |status| status.to_be_bytes().into(),
            |mut reply| {
                card.session.unsent = reply.split_off(reply.len().min(256));
                [reply, vec![if card.session.unsent.is_empty() { 0x90 } else { 0x61 }, 0]].concat()
            },
        ))
    }
}

impl Card {
    fn answer(&mut self, instruction: u8, p1: u8, p2: u8, data: &[u8]) -> Result<Vec<u8>, u16> {
        let done = Ok(vec![]);
        match instruction {
            0xa4 => {
                self.session = Session { is_otp: data[4] == 0x27, ..Session::default() };
                done
            }
            0x01 if self.session.is_otp && p1 == 0x10 => Ok(SERIAL.to_be_bytes().into()),
            _ if self.session.is_otp => Err(0x6d00),
            0xc0 => Ok(mem::take(&mut self.session.unsent)),
            0xfd => Ok(self.firmware.into()),
            0xf8 if self.firmware[0] >= 5 => Ok(SERIAL.to_be_bytes().into()),
            0x20 => {
                if !data.is_empty() {
                    self.pins_sent += 1;
                    self.session.has_pin = data == b"123456\xff\xff";
                } else if self.firmware == [5, 3, 1] {
                    self.session.has_pin = false;
                } else if self.firmware < [4, 3, 2] {
                    return Err(0x63c3);
                }
                if self.session.has_pin { done } else { Err(0x63c3) }
            }
            0x87 if p2 == 0x9b => self.authenticate(p1, value(data, 0x7c).unwrap()),
            0x87 => {
                let key = self.keys.get(&p2).filter(|key| key.kind == p1).ok_or(0x6a80u16)?;
                if !self.session.has_pin || key.needs_touch {
                    return Err(0x6982);
                }
                let input = value(value(data, 0x7c).unwrap(), 0x81).unwrap();
                Ok(tlv(0x7c, &tlv(0x82, &key.sign(input))))
            }
            0xcb => Ok(tlv(0x53, self.objects.get(value(data, 0x5c).unwrap()).ok_or(0x6a82u16)?)),
            0xf7 if self.firmware >= [5, 3, 0] && p2 == 0x9b => Ok(tlv(1, &[self.management.0])),
            0xf7 if self.firmware >= [5, 3, 0] => {
                let key = self.keys.get(&p2).ok_or(0x6a88u16)?;
                Ok([tlv(1, &[key.kind]), tlv(4, &tlv(0x86, key.pair.public_key_raw()))].concat())
            }
            0xf9 if self.attester.is_some() => {
                let key = self.keys.get(&p1).filter(|key| key.is_generated).ok_or(0x6a80u16)?;
                let issuer = self.attester.as_ref().unwrap();
                Ok(CertificateParams::default()
                    .signed_by(&key.pair, issuer)
                    .unwrap()
                    .der()
                    .to_vec())
            }
            0xdb | 0x47 | 0xf6 if !self.session.is_managed => Err(0x6982),
            0xdb => {
                self.objects
                    .insert(value(data, 0x5c).unwrap().into(), value(data, 0x53).unwrap().into());
                self.objects.retain(|_, content| !content.is_empty());
                done
            }
            0x47 => {
                let template = value(data, 0xac).unwrap();
                assert_eq!(template[3..], [0xaa, 1, 2, 0xab, 1, 1], "PIN once, and touch never");
                let key = Key { is_generated: true, ..Key::imported(template[2]) };
                let point = tlv(0x86, key.pair.public_key_raw());
                self.keys.insert(p2, key);
                Ok([vec![0x7f], tlv(0x49, &point)].concat())
            }
            0xf6 if self.firmware >= [5, 7, 0] && p1 == 0xff => {
                self.keys.remove(&p2).map(|_| vec![]).ok_or(0x6a88)
            }
            _ => Err(0x6d00),
        }
    }

    fn authenticate(&mut self, cipher: u8, request: &[u8]) -> Result<Vec<u8>, u16> {
        if cipher != self.management.0 {
            return Err(0x6a80);
        }
        let Some(challenge) = value(request, 0x81) else {
            self.session.witness = random_bytes(if cipher == 3 { 8 } else { 16 }).to_vec();
            return Ok(tlv(0x7c, &tlv(0x80, &self.encrypt(&self.session.witness))));
        };
        self.session.is_managed = value(request, 0x80) == Some(&self.session.witness);
        let response = tlv(0x7c, &tlv(0x82, &self.encrypt(challenge)));
        self.session.is_managed.then_some(response).ok_or(0x6982)
    }

    fn encrypt(&self, block: &[u8]) -> Vec<u8> {
        let (mut block, key) = (block.to_vec(), &self.management.1);
        let aes = match self.management.0 {
            0x08 => &cipher::AES_128,
            0x0a => &cipher::AES_192,
            0x0c => &cipher::AES_256,
            _ => {
                let cipher = des::TdesEde3::new_from_slice(key).unwrap();
                cipher.encrypt_block((&mut block[..]).try_into().unwrap());
                return block;
            }
        };
        let key = EncryptingKey::ecb(UnboundCipherKey::new(aes, key).unwrap()).unwrap();
        key.encrypt(&mut block).unwrap();
        block
    }
}

/// Always with the longest form of length, which cards may use and DER may not.
pub fn tlv(tag: u8, value: &[u8]) -> Vec<u8> {
    [&[tag, 0x82][..], &(value.len() as u16).to_be_bytes(), value].concat()
}

fn value(objects: &[u8], tag: u8) -> Option<&[u8]> {
    let (start, length) = match *objects.get(1)? {
        0x82 => (4, usize::from(objects[2]) << 8 | usize::from(objects[3])),
        0x81 => (3, objects[2].into()),
        length => (2, length.into()),
    };
    let (content, rest) = objects[start..].split_at(length);
    if objects[0] == tag { Some(content) } else { value(rest, tag) }
}

const SERIAL: u32 = 12_345_678;
