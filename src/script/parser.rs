//! Edify's grammar. Recursion follows nesting only: chains of operators are loops.

use std::cell::{Cell, RefCell};

use nom::combinator::{opt, verify};
use nom::error::{ErrorKind, ParseError};
use nom::multi::many0_count;
use nom::sequence::preceded;
use nom::{Err, IResult, Parser};

use super::lexer::{self, Token};
use super::{Expr, Kind, Link, MAX_EXPRESSIONS, MAX_NESTING, Operator, Problem, Span, SyntaxError};

const SEMICOLON: Token = Token::Binary(Operator::Then);
const MAX_ERRORS: usize = 100;

/// `Err::Error` only makes nom try something else. A real fault is an `Err::Failure`.
#[derive(Default)]
struct Fault(Option<Box<SyntaxError>>);

impl ParseError<&[u8]> for Fault {
    fn from_error_kind(_: &[u8], _: ErrorKind) -> Self {
        Self::default()
    }

    fn append(_: &[u8], _: ErrorKind, other: Self) -> Self {
        other
    }
}

type Parsed<'a, T> = IResult<&'a [u8], T, Fault>;

fn fail<'a, T>(span: Span, problem: Problem) -> Parsed<'a, T> {
    let error = SyntaxError::new(span, problem);
    Err(Err::Failure(Fault(Some(Box::new(error)))))
}

fn starts_operand(token: Token) -> bool {
    matches!(token, Token::Word | Token::Open | Token::Not | Token::If)
}

/// Returns the statements that parse, and the errors in the others.
pub fn parse(source: &[u8]) -> (Option<Expr>, Vec<SyntaxError>) {
    let grammar = Grammar {
        source,
        depth: Cell::new(0),
        expressions: Cell::new(0),
        multiline_string: Cell::new(None),
        errors: RefCell::default(),
    };
    let root = grammar.script();
    (root, grammar.errors.into_inner())
}

struct Grammar<'a> {
    source: &'a [u8],
    depth: Cell<usize>,
    expressions: Cell<usize>,
    /// The latest string that spans lines, which is what a forgotten quote looks like.
    multiline_string: Cell<Option<Span>>,
    errors: RefCell<Vec<SyntaxError>>,
}

impl<'a> Grammar<'a> {
    fn next(&self, input: &'a [u8]) -> (&'a [u8], Token, Span) {
        let lexed = preceded(lexer::blank, lexer::token).parse(input);
        let (rest, (token, text)) = lexed.unwrap_or((input, (Token::End, &[])));
        let end = (self.source.len() - rest.len()) as u32;
        let start = end - text.len() as u32;
        (rest, token, Span { start, end })
    }

    fn token(&self, wanted: Token) -> impl Parser<&'a [u8], Output = Span, Error = Fault> {
        let any = |input| {
            let (rest, token, span) = self.next(input);
            Ok((rest, (token, span)))
        };
        verify(any, move |(token, _)| *token == wanted).map(|(_, span)| span)
    }

    /// Explains why the next token cannot stand where `expected` should.
    fn unexpected<T>(&self, input: &'a [u8], expected: &'static str) -> Parsed<'a, T> {
        let (_, token, span) = self.next(input);
        if let Some(string) = self.multiline_string.get()
            && let Some(between) = self.source.get(string.end as usize..span.start as usize)
            && !between.iter().any(|byte| b"\n;".contains(byte))
        {
            return fail(string, Problem::UnclosedString);
        }
        let problem = match token {
            Token::UnclosedString => Problem::UnclosedString,
            Token::Stray => Problem::stray(&self.source[span.start as usize..]),
            _ => Problem::unexpected(expected, &self.source[span.range()]),
        };
        fail(span, problem)
    }

    /// Keeps an error, and says whether to look for more.
    fn record(&self, error: Err<Fault>) -> bool {
        let mut errors = self.errors.borrow_mut();
        if let Err::Failure(Fault(Some(error))) = error {
            errors.push(*error);
        }
        let last = errors.last();
        errors.len() < MAX_ERRORS && last.is_some_and(|error| error.problem.allows_going_on())
    }

    fn script(&self) -> Option<Expr> {
        if self.next(self.source).1 == Token::End {
            let error = SyntaxError::new(Span::default(), Problem::NoStatements);
            self.errors.borrow_mut().push(error);
            return None;
        }
        let (rest, root) = self
            .statements(self.source)
            .map_err(|e| self.record(e))
            .ok()?;
        let (_, token, span) = self.next(rest);
        // Stock drops a stray quote after the last statement. So do we, unless a call would go with it.
        let is_harmless =
            token == Token::UnclosedString && !self.source[span.range()].contains(&b'(');
        if token != Token::End
            && !is_harmless
            && let Err(error) = self.unexpected::<()>(rest, "a statement")
        {
            self.record(error);
        }
        Some(root)
    }

    /// A whole script or a branch of an `if`. After an error it resumes at the next statement.
    fn statements(&self, start: &'a [u8]) -> Parsed<'a, Expr> {
        let (mut input, mut links) = (start, Vec::new());
        loop {
            let (rest, error) = match self.statement(input, &mut links) {
                Ok((rest, ())) if starts_operand(self.next(rest).1) => {
                    input = rest;
                    continue;
                }
                Ok((rest, ())) => return Ok((rest, chain(links, self.next(start).2))),
                Err(error) => (self.skip_statement(input, &error), error),
            };
            if !self.record(error) {
                return Err(Err::Failure(Fault(None)));
            }
            if !starts_operand(self.next(rest).1) {
                return Ok((rest, chain(links, self.next(start).2)));
            }
            input = rest;
        }
    }

    /// One statement and its semicolons. An operator after those applies to all that went before.
    fn statement(&self, input: &'a [u8], links: &mut Vec<Link>) -> Parsed<'a, ()> {
        let (mut input, ()) = self.link(input, Operator::Then, links)?;
        loop {
            let (rest, semicolons) = many0_count(self.token(SEMICOLON)).parse(input)?;
            let (after, token, _) = self.next(rest);
            (input, ()) = match token {
                Token::Binary(operator) => self.link(after, operator, links)?,
                _ if semicolons == 0 && starts_operand(token) => {
                    return self.missing_separator(rest);
                }
                Token::Stray => return self.unexpected(rest, "a statement"),
                _ => return Ok((rest, ())),
            };
        }
    }

    fn missing_separator(&self, input: &'a [u8]) -> Parsed<'a, ()> {
        let end = (self.source.len() - input.len()) as u32;
        match self.multiline_string.get() {
            Some(string) if string.end == end => fail(string, Problem::UnclosedString),
            _ => fail(Span { start: end, end }, Problem::MissingSemicolon),
        }
    }

    /// Finds where the statement that holds `error` ends.
    fn skip_statement(&self, mut input: &'a [u8], error: &Err<Fault>) -> &'a [u8] {
        let Err::Failure(Fault(Some(error))) = error else {
            return input;
        };
        let mut depth = 0usize;
        loop {
            let offset = (self.source.len() - input.len()) as u32;
            let at_error = offset == error.span.start && error.problem == Problem::MissingSemicolon;
            let (rest, token, span) = self.next(input);
            match token {
                _ if at_error && depth == 0 => return input,
                Token::End => return input,
                Token::Else | Token::Endif if depth == 0 => return input,
                Token::Open | Token::If => depth += 1,
                Token::Close | Token::Endif => depth = depth.saturating_sub(1),
                SEMICOLON if depth == 0 && span.start >= error.span.start => return rest,
                _ => {}
            }
            input = rest;
        }
    }

    /// An expression in brackets or in a condition, where semicolons may appear too.
    fn expression(&self, start: &'a [u8]) -> Parsed<'a, Expr> {
        let mut links = Vec::new();
        let (mut input, ()) = self.link(start, Operator::Then, &mut links)?;
        while let (rest, Token::Binary(operator), _) = self.next(input) {
            input = rest;
            if operator != Operator::Then || starts_operand(self.next(rest).1) {
                (input, ()) = self.link(rest, operator, &mut links)?;
            }
        }
        let cost = usize::from(links.len() > 1);
        self.expressions.set(self.expressions.get() + cost);
        Ok((input, chain(links, Span::default())))
    }

    /// Adds the right side of `operator` to a chain: all that binds tighter than it.
    fn link(&self, input: &'a [u8], operator: Operator, links: &mut Vec<Link>) -> Parsed<'a, ()> {
        let (mut input, mut operand) = self.negation(input)?;
        let mut tighter = Vec::new();
        while let (rest, Token::Binary(next), _) = self.next(input)
            && next.precedence() > operator.precedence()
        {
            (input, ()) = self.link(rest, next, &mut tighter)?;
        }
        if !tighter.is_empty() {
            let operator = Operator::Then;
            tighter.insert(0, Link { operator, operand });
            operand = chain(tighter, Span::default());
            self.expressions.set(self.expressions.get() + 1);
        }
        links.push(Link { operator, operand });
        Ok((input, ()))
    }

    fn negation(&self, input: &'a [u8]) -> Parsed<'a, Expr> {
        let (rest, count) = many0_count(self.token(Token::Not)).parse(input)?;
        let (rest, operand) = self.operand(rest)?;
        if count == 0 {
            return Ok((rest, operand));
        }
        let span = self.next(input).2.to(operand.span);
        let (count, operand) = (count as u32, Box::new(operand));
        self.counted(rest, span, Kind::Not { count, operand })
    }

    fn operand(&self, input: &'a [u8]) -> Parsed<'a, Expr> {
        let (rest, token, first) = self.next(input);
        if token == Token::Word && self.source[first.range()].contains(&b'\n') {
            self.multiline_string.set(Some(first));
        }
        if self.depth.get() > MAX_NESTING {
            return fail(first, Problem::TooDeep);
        }
        self.depth.set(self.depth.get() + 1);
        let parsed = match (token, self.next(rest)) {
            (Token::Word, (rest, Token::Open, open)) => self.arguments(rest, open),
            (Token::Word, _) => Ok((rest, (Kind::Literal, first))),
            (Token::Open, _) => self.group(rest, first),
            (Token::If, _) => self.conditional(rest, first),
            _ => self.unexpected(input, "a string or a call"),
        };
        self.depth.set(self.depth.get() - 1);
        let (rest, (kind, last)) = parsed?;
        self.counted(rest, first.to(last), kind)
    }

    fn counted(&self, rest: &'a [u8], span: Span, kind: Kind) -> Parsed<'a, Expr> {
        self.expressions.set(self.expressions.get() + 1);
        if self.expressions.get() > MAX_EXPRESSIONS {
            return fail(span, Problem::TooManyExpressions);
        }
        Ok((rest, Expr { span, kind }))
    }

    fn closing(&self, input: &'a [u8], open: Span, expected: &'static str) -> Parsed<'a, Span> {
        match self.next(input) {
            (rest, Token::Close, span) => Ok((rest, span)),
            (_, Token::End | Token::Endif, _) => fail(open, Problem::UnclosedBracket),
            _ => self.unexpected(input, expected),
        }
    }

    fn group(&self, input: &'a [u8], open: Span) -> Parsed<'a, (Kind, Span)> {
        let (input, inner) = self.expression(input)?;
        let (input, close) = self.closing(input, open, "; or )")?;
        Ok((input, (Kind::Group(Box::new(inner)), close)))
    }

    fn arguments(&self, mut input: &'a [u8], open: Span) -> Parsed<'a, (Kind, Span)> {
        let mut arguments = Vec::new();
        // Stock's grammar allows a comma before the first argument.
        let mut needs_comma = matches!(self.next(input).1, Token::Close | Token::Comma);
        loop {
            if needs_comma {
                let (rest, Some(_)) = opt(self.token(Token::Comma)).parse(input)? else {
                    break;
                };
                input = rest;
            }
            let (rest, argument) = self.expression(input)?;
            arguments.push(argument);
            (input, needs_comma) = (rest, true);
        }
        let (input, close) = self.closing(input, open, "a comma, ; or )")?;
        Ok((input, (Kind::Call(exact(arguments)), close)))
    }

    fn conditional(&self, input: &'a [u8], keyword: Span) -> Parsed<'a, (Kind, Span)> {
        let (input, condition) = self.expression(input)?;
        let (input, Some(_)) = opt(self.token(Token::Then)).parse(input)? else {
            return self.unexpected(input, "then");
        };
        let branch = |input| self.statements(input);
        let otherwise = opt(preceded(self.token(Token::Else), branch));
        let (input, (then, otherwise)) = (branch, otherwise).parse(input)?;
        let parts = [condition, then].into_iter().chain(otherwise).collect();
        match self.next(input) {
            (rest, Token::Endif, last) => Ok((rest, (Kind::If(parts), last))),
            (_, Token::End, _) => fail(keyword, Problem::MissingEndif),
            _ => self.unexpected(input, "endif"),
        }
    }
}

/// Shrinking millions of short vectors in place would leave the heap half empty.
fn exact<T>(mut items: Vec<T>) -> Box<[T]> {
    if items.len() > 1024 {
        return items.into();
    }
    let mut moved = Vec::with_capacity(items.len());
    moved.append(&mut items);
    moved.into()
}

/// Only a block in which no statement parsed is empty; it then stands at `place`.
fn chain(mut links: Vec<Link>, place: Span) -> Expr {
    if links.len() == 1 {
        return links.remove(0).operand;
    }
    let ends = links.first().zip(links.last());
    Expr {
        span: ends.map_or(place, |(first, last)| {
            first.operand.span.to(last.operand.span)
        }),
        kind: Kind::Chain(exact(links)),
    }
}
