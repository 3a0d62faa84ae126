//! The syntax tree. Its depth is bounded by the script's nesting, however long the script is.

use super::Span;

#[derive(Debug, PartialEq, Eq)]
pub struct Expr {
    pub span: Span,
    pub kind: Kind,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Kind {
    /// A quoted or bare string. [`Source::word`](super::Source::word) gives its value.
    Literal,
    /// A call with these arguments. [`Source::word`](super::Source::word) gives the name.
    Call(Box<[Expr]>),
    /// An expression in brackets.
    Group(Box<Expr>),
    /// `count` exclamation marks before an operand.
    Not { count: u32, operand: Box<Expr> },
    /// The condition, the `then` branch and, if there is one, the `else` branch.
    If(Box<[Expr]>),
    /// Operands combined from left to right. The first link's operator is [`Operator::Then`].
    Chain(Box<[Link]>),
}

#[derive(Debug, PartialEq, Eq)]
pub struct Link {
    /// Combines the value of all earlier links with this operand.
    pub operator: Operator,
    pub operand: Expr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operator {
    /// `;`
    Then,
    Or,
    And,
    Equal,
    NotEqual,
    /// `+`
    Join,
}

impl Operator {
    /// Higher binds tighter.
    pub(super) fn precedence(self) -> u8 {
        match self {
            Self::Then => 0,
            Self::Or => 1,
            Self::And => 2,
            Self::Equal | Self::NotEqual => 3,
            Self::Join => 4,
        }
    }
}

impl Expr {
    /// Visits this expression and all inside it, in source order, until `visit` fails.
    pub fn try_visit<'a, E>(
        &'a self,
        visit: &mut impl FnMut(&'a Expr) -> Result<(), E>,
    ) -> Result<(), E> {
        visit(self)?;
        match &self.kind {
            Kind::Literal => Ok(()),
            Kind::Group(inner) | Kind::Not { operand: inner, .. } => inner.try_visit(visit),
            Kind::Call(parts) | Kind::If(parts) => {
                parts.iter().try_for_each(|part| part.try_visit(visit))
            }
            Kind::Chain(links) => links
                .iter()
                .try_for_each(|link| link.operand.try_visit(visit)),
        }
    }
}
