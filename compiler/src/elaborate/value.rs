//! What expressions evaluate to, and how values are fitted to fields.

use std::rc::Rc;

use super::{Elaborator, mistyped};
use crate::amount::AmountId;
use crate::error::{Problem, Result};
use crate::field::Notation;
use crate::source::Span;
use crate::syntax::Literal;
use crate::syntax::ast::ExprId;
use crate::tables::{Destination, SinkId};
use crate::term::{LocalId, PastId, PredId, Side, TermId};
use crate::topology::HostId;
use crate::{Field, Location, Pattern, PortNo, SwitchId};

#[derive(Clone, Debug)]
pub(super) enum Value {
    Pred(PredId),
    Policy(TermId),
    Scalar(Scalar),
    /// A value and its prefix length or mask.
    Masked(Scalar, Scalar),
    Range(Scalar, Scalar),
    /// No element is itself a set.
    Set(Rc<[(Value, Span)]>),
    Text(Rc<str>),
    Field(Field),
    Local(Local),
    Past(PastId),
    Earlier(PastId, Field),
    /// A variable, or an expression over variables.
    Amount(AmountId),
    Location(Location),
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Scalar {
    Literal(Literal),
    Host(HostId),
    Switch(SwitchId),
    Sink(SinkId),
    NoVlan,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Local {
    pub id: LocalId,
    pub is_mutable: bool,
    /// The field that it was copied from.
    pub field: Option<Field>,
}

impl Scalar {
    pub fn number(value: u128) -> Self {
        Self::Literal(Literal { notation: Notation::Decimal, value })
    }

    fn describe(self) -> &'static str {
        match self {
            Self::Literal(literal) => match literal.notation {
                Notation::Decimal | Notation::Hex => "a number",
                Notation::Mac => "a MAC address",
                Notation::Ip4 => "an IPv4 address",
                Notation::Ip6 => "an IPv6 address",
            },
            Self::Host(_) => "a host",
            Self::Switch(_) => "a switch",
            Self::Sink(_) => "a query or pipe",
            Self::NoVlan => "`none`",
        }
    }

    /// A field that holds values of this kind, if the kind says which.
    pub fn natural_field(self) -> Option<Field> {
        match self {
            Self::Literal(literal) => match literal.notation {
                Notation::Decimal | Notation::Hex => None,
                Notation::Mac => Some(Field::EthDst),
                Notation::Ip4 => Some(Field::Ip4Dst),
                Notation::Ip6 => Some(Field::Ip6Dst),
            },
            Self::Host(_) => Some(Field::Ip4Dst),
            Self::Switch(_) => Some(Field::Switch),
            Self::Sink(_) => Some(Field::Port),
            Self::NoVlan => Some(Field::VlanId),
        }
    }
}

impl Value {
    pub fn as_side(&self) -> Option<Side> {
        match *self {
            Self::Field(field) => Some(Side { of: None, field }),
            Self::Earlier(past, field) => Some(Side { of: Some(past), field }),
            _ => None,
        }
    }

    /// Whether it is like `10/8`, which routers read as 10.0.0.0/8.
    pub fn is_short_prefix(&self, field: Field) -> bool {
        let Self::Masked(Scalar::Literal(address), Scalar::Literal(length)) = self else { return false };
        (field.notation(), address.notation) == (Notation::Ip4, Notation::Decimal)
            && (1..=255).contains(&address.value)
            && (1..=24).contains(&length.value)
    }

    pub fn mismatch(&self, wanted: &str, span: Span) -> Problem {
        let found = match self {
            Self::Pred(_) => "a predicate",
            Self::Policy(_) => "a policy",
            Self::Scalar(scalar) => scalar.describe(),
            Self::Masked(..) => "a prefix or mask",
            Self::Range(..) => "a range",
            Self::Set(_) => "a set",
            Self::Text(_) => "a string",
            Self::Field(_) => "a field",
            Self::Past(_) => "an earlier packet",
            Self::Earlier(..) => "a field of an earlier packet",
            Self::Local(_) => "a local variable",
            Self::Amount(_) => "a value that differs from packet to packet",
            Self::Location(_) => "a location",
        };
        let problem = mistyped(span, format!("expected {wanted}, found {found}"));
        match self {
            Self::Policy(_) if wanted == "a predicate" => {
                problem.help("a predicate is made of tests such as `port = 1`, with `and`, `or` and `not`")
            }
            Self::Location(_) if wanted.starts_with("a p") => problem.help("`at(1@2)` tests the location"),
            _ => problem,
        }
    }
}

impl Elaborator<'_> {
    pub fn scalar(&mut self, expr: ExprId) -> Result<Scalar> {
        match self.evaluate(expr)? {
            Value::Scalar(scalar) => Ok(scalar),
            other => Err(other.mismatch("a single value", self.span(expr))),
        }
    }

    pub fn field_value(&mut self, field: Field, expr: ExprId) -> Result<u128> {
        let scalar = self.scalar(expr)?;
        self.fit(field, scalar, self.span(expr))
    }

    pub fn physical_port(&self, scalar: Scalar, span: Span) -> Result<PortNo> {
        match Destination::from_value(self.fit(Field::Port, scalar, span)?) {
            Destination::Port(port) => Ok(port),
            Destination::Sink(_) => Err(Value::Scalar(scalar).mismatch("a port number", span)),
        }
    }

    /// The value that a scalar stands for in this field.
    pub fn fit(&self, field: Field, scalar: Scalar, span: Span) -> Result<u128> {
        match (scalar, field.notation()) {
            (Scalar::Literal(Literal { notation: Notation::Decimal | Notation::Hex, value }), _) => {
                let greatest = field.greatest_number();
                if value > greatest && (field, value) != (Field::VlanId, Field::NO_VLAN) {
                    return Err(mistyped(
                        span,
                        format!("{value} is too wide for `{field}`, which goes up to {greatest}"),
                    ));
                }
                Ok(value)
            }
            (Scalar::Literal(literal), notation) if literal.notation == notation => Ok(literal.value),
            (Scalar::Host(host), Notation::Mac) => Ok(self.topology.hosts[host.0].mac.into()),
            (Scalar::Host(host), Notation::Ip4) => {
                let host = &self.topology.hosts[host.0];
                let ip =
                    host.ip.ok_or_else(|| mistyped(span, format!("host `{}` has no `ip`", host.name)))?;
                Ok(ip.to_bits().into())
            }
            (Scalar::Switch(id), _) if field == Field::Switch => Ok(id.0.into()),
            (Scalar::Sink(sink), _) if field == Field::Port => Ok(Destination::Sink(sink).value()),
            (Scalar::NoVlan, _) if field == Field::VlanId => Ok(Field::NO_VLAN),
            _ => Err(mistyped(span, format!("`{field}` cannot hold {}", scalar.describe()))),
        }
    }

    /// The pattern that a value, other than a set, stands for in this field.
    pub fn pattern(&self, field: Field, value: &Value, span: Span) -> Result<Pattern> {
        match *value {
            Value::Scalar(scalar) => Ok(Pattern::exact(field, self.fit(field, scalar, span)?)),
            Value::Masked(value, mask) => Ok(Pattern::masked(
                field,
                self.fit(field, value, span)?,
                self.mask(field, value, mask, span)?,
            )),
            Value::Range(low, high) => match (self.fit(field, low, span)?, self.fit(field, high, span)?) {
                (low, high) if low <= high => Ok(Pattern::range(field, low, high)),
                _ => Err(mistyped(span, "this range is empty").help("the lower bound comes first")),
            },
            _ => Err(value.mismatch(&format!("a value for `{field}`"), span)),
        }
    }

    fn mask(&self, field: Field, value: Scalar, mask: Scalar, span: Span) -> Result<u128> {
        let Scalar::Literal(Literal { notation, value: number }) = mask else {
            return Err(Value::Scalar(mask).mismatch("a prefix length or a mask", span));
        };
        match (field.notation(), notation) {
            (Notation::Ip4 | Notation::Ip6, Notation::Decimal) if number <= field.bits().into() => {
                Ok(!field.all_ones().unbounded_shr(number as u32))
            }
            (Notation::Ip4, Notation::Ip4) if (number as u32).leading_ones() == number.count_ones() => {
                Ok(number)
            }
            (Notation::Ip4 | Notation::Ip6, _) => {
                Err(mistyped(span, format!("`{field}` takes a prefix length from 0 to {}", field.bits())))
            }
            (Notation::Mac, Notation::Decimal) if number > 1 && value.natural_field().is_some() => {
                let problem = mistyped(span, "a MAC address takes a mask, not a prefix length");
                Err(problem.help("write the mask as an address, such as ff:ff:ff:00:00:00"))
            }
            _ if field.notation() == Notation::Mac || field == Field::TcpFlags => self.fit(field, mask, span),
            _ => {
                Err(mistyped(span, format!("`{field}` takes no mask"))
                    .help("a range is written `in 1024..2047`"))
            }
        }
    }
}

/// The elements of a set, or else the value itself.
pub(super) fn elements(value: &Value, span: Span) -> impl Iterator<Item = (&Value, Span)> {
    let (set, single) = match value {
        Value::Set(elements) => (&elements[..], None),
        _ => (&[][..], Some((value, span))),
    };
    set.iter().map(|(element, span)| (element, *span)).chain(single)
}
