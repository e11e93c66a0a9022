//! OpenClaiming payments. A claim lets a recipient draw on one of a payer's lines, up to a total.

use serde::{Deserialize, Serialize};

use super::{
    Hash, UnixMillis,
    codec::List,
    evm::{Address, Amount, Call, Curve, EvmSignature, Word, join, keccak, typed_digest},
};
use crate::{Result, error::ensure};

/// The most recipients that a claim may name.
pub const MAX_RECIPIENTS: usize = 64;
/// The largest total on a line. No sum of a few such amounts can overflow.
pub const MAX_TOTAL: Amount = 1 << 120;

const DOMAIN: &str = "OpenClaiming";
const TYPE: &str = "Payment(address payer,address token,bytes32 recipientsHash,uint256 max,uint256 line,\
                    uint256 nbf,uint256 exp,address contract)";

/// Where claims are paid, and in what.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rail {
    /// The chain.
    pub chain_id: u64,
    /// The payment contract.
    pub contract: Address,
    /// The ERC-20 token.
    pub token: Address,
}

/// A payer's promise of up to `max` in all, on one line.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claim {
    /// Where it is good.
    pub rail: Rail,
    /// Who pays.
    pub payer: Address,
    /// Who may draw.
    pub recipients: List<Address, MAX_RECIPIENTS>,
    /// All that may ever be drawn on the line, or zero for no bound.
    pub max: Word,
    /// The line.
    pub line: Word,
    /// Seconds since 1970, or zero.
    pub not_before: Word,
    /// Seconds since 1970, or zero for never.
    pub expires: Word,
    /// By the payer, on [`Claim::digest`].
    pub signature: EvmSignature,
}

impl Claim {
    /// A claim on one recipient's own line, with no time limit and no signature yet.
    pub fn draft(rail: Rail, payer: Address, recipient: Address, max: Amount) -> Result<Self> {
        ensure!((1..=MAX_TOTAL).contains(&max), Invalid, "a claim is for 1 to 2^120 units");
        Ok(Self {
            rail,
            payer,
            recipients: List::new(vec![recipient], "recipients")?,
            max: max.into(),
            line: recipient.into(),
            not_before: Word::default(),
            expires: Word::default(),
            signature: EvmSignature::default(),
        })
    }

    /// `keccak256(abi.encode(recipients))`.
    pub fn recipients_hash(&self) -> Word {
        let head = [32u64.into(), (self.recipients.len() as u64).into()];
        let addresses: Vec<Word> = self.recipients.iter().map(|&recipient| recipient.into()).collect();
        Word(keccak(&[&join(&head), &join(&addresses)]))
    }

    /// The fields of the contract's `Payment`, in order.
    pub fn fields(&self) -> [Word; 8] {
        let Self { rail, payer, max, line, not_before, expires, .. } = *self;
        [payer.into(), rail.token.into(), self.recipients_hash(), max, line, not_before, expires, rail.contract.into()]
    }

    /// What the payer signs.
    pub fn digest(&self) -> Hash {
        typed_digest(DOMAIN, self.rail.chain_id, self.rail.contract, TYPE, &self.fields())
    }

    /// Checks the signature.
    pub fn verify(&self, curve: &dyn Curve) -> Result<()> {
        ensure!(
            self.signature.is_by(self.payer, &self.digest(), curve),
            Payment,
            "the claim is not signed by its payer"
        );
        Ok(())
    }

    /// Checks that it can be drawn on from now until `margin` milliseconds have passed.
    pub fn check_time(&self, now: UnixMillis, margin: u64) -> Result<()> {
        ensure!(self.not_before.number() <= now / 1000, Payment, "the claim is not valid yet");
        let expires = self.expires.number();
        ensure!(expires == 0 || expires >= now / 1000, Payment, "the claim has expired");
        ensure!(expires == 0 || expires >= (now + margin) / 1000, Payment, "the claim expires too soon to be settled");
        Ok(())
    }

    /// Checks that it is genuine, and pays this recipient alone on a line of its own. Returns its maximum.
    pub fn check_for(&self, rail: Rail, recipient: Address, curve: &dyn Curve) -> Result<Amount> {
        ensure!(self.rail.chain_id == rail.chain_id, Payment, "the claim is for another chain");
        ensure!(self.rail.contract == rail.contract, Payment, "the claim is for another contract");
        ensure!(self.rail.token == rail.token, Payment, "the claim is in another token");
        // Whoever else could draw on the line could empty it first.
        ensure!(*self.recipients == [recipient], Payment, "the claim must name {recipient} as its only recipient");
        ensure!(self.line == recipient.into(), Payment, "the claim's line must be its recipient's address");
        ensure!((1..=MAX_TOTAL).contains(&self.max.amount()), Payment, "a claim's maximum is from 1 to 2^120");
        self.verify(curve).map(|()| self.max.amount())
    }

    /// What to ask the chain for [`Funding::read`].
    pub fn funding_calls(&self) -> [Call; Funding::CALLS] {
        let (payer, Rail { contract, token, .. }) = (self.payer.into(), self.rail);
        [
            Call::new(contract, "lines(address,uint256)", &[payer, self.line]),
            Call::new(contract, "lineAvailable(address,uint256,uint256)", &[payer, self.line, self.max]),
            Call::new(token, "balanceOf(address)", &[payer]),
            Call::new(token, "allowance(address,address)", &[payer, contract.into()]),
        ]
    }
}

/// What stands behind a claim on its chain.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Funding {
    /// What has been drawn on the line.
    pub spent: Amount,
    /// What the line lets the claim draw. It is nothing once the line is closed.
    pub available: Amount,
    balance: Amount,
    allowance: Amount,
    is_closed: bool,
}

impl Funding {
    /// How many calls it takes.
    pub const CALLS: usize = 4;

    /// From the answers to [`Claim::funding_calls`].
    pub fn read(answers: &[Vec<u8>]) -> Result<Self> {
        let amount = |call: usize, position| Word::at(answers.get(call).map_or(&[], |a| a), position).map(Word::amount);
        Ok(Self {
            spent: amount(0, 1)?,
            is_closed: amount(0, 3)? != 0,
            available: amount(1, 0)?,
            balance: amount(2, 0)?,
            allowance: amount(3, 0)?,
        })
    }

    /// What could be drawn now.
    pub fn payable(self) -> Amount {
        self.available.min(self.balance).min(self.allowance)
    }

    /// Checks that all of a claim with this maximum could be drawn now.
    pub fn check(self, max: Amount) -> Result<()> {
        let (owed, Self { balance, allowance, .. }) = (max.saturating_sub(self.spent), self);
        ensure!(!self.is_closed, Payment, "the payer has closed this line: pay from another account");
        ensure!(self.available >= owed, Payment, "the claim is above its line's own ceiling");
        ensure!(balance >= owed, Payment, "the payer has {balance} units, and its claim needs {owed}: add funds");
        ensure!(
            allowance >= owed,
            Payment,
            "the payer allows the payment contract {allowance} units, and its claim needs {owed}: approve more"
        );
        Ok(())
    }
}
