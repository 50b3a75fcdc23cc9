from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gateway.policy.rules import RuleError, compile_rule
from gateway.policy.scope import login_scope

CLAIMS = {
    "hd": "mycompany.com",
    "groups": ["ops", "sales and marketing"],
    "one_group": "operations",
    "allowed_group_ids": ["7", "9"],
    "level": 1,
    "ratio": 1.0,
    "flag": True,
    "nothing": None,
    "address": {"country": "BE"},
    "class": "gold",
    "order": "first",
    "http://schemas/role": "x",
    "provider": "forged",
    "is_system": True,
    "user": {"is_system": True},
    "auth": {"profile": {}},
}
SCOPE = login_scope(CLAIMS, "google", "203.0.113.5", None, {"group_id": "7"}, False)

TRUE = r"""
hd == 'mycompany.com'
qs["group_id"] in allowed_group_ids
not is_system or auth.profile.access_type == 1
'sales and marketing' in groups
"not in or nil" == 'not in or nil'
hd == "mycompany.com" && !is_client_ip_private || missing
'operations' in one_group
'ops' not in one_group
level == 1.0 and ratio == 1 and level in [1.0] and level < 1.5
7 / 2 == 3.5 and -7 % 2 == -1 and 1 + 2 * 3 == 7 and level-1 == 0
0 < level < 2
not flag == false
missing == nil and nothing == nil and null == missing.deep.down and hd != nil
!has(missing) && has(hd) && has(claims.hd) && !has(address.city) && !has(type)
address?.city == nil and missing?.a.b == nil and address?.['country'] == 'BE'
(missing ?? nothing ?? 'x') == 'x' and (hd ?? 'x') == hd and (missing ?? other) == nil
hd matches 'company' and hd not matches '^company' and hd.matches(r'\.com$') and hd matches `^my\w+`
hd startsWith 'my' and hd endsWith '.com' and hd contains 'comp' and hd not contains 'z'
hd.startsWith('my') && hd.endsWith('.com') && hd.contains('comp')
len(groups) == 2 and size(hd) == 13 and groups.size() == 2
upper(hd) == 'MYCOMPANY.COM' and lower('É') == 'é' and 'ÉA'.lowerAscii() == 'Éa' and trim(' a ') == 'a'
split(hd, '.')[1] == 'com' and hd.split('.')[-1] == 'com' and join(groups, '|') startsWith 'ops|'
any(groups, # == 'ops') and all(groups, {len(#) > 2}) and none(groups, # == 'x') and one(groups, # == 'ops')
any([address], .country == 'BE') and count(groups, # != '') == 2 and any(one_group, # == 'operations')
groups.exists(g, g == 'ops') && groups.all(g, groups.exists_one(h, h == g)) && groups.map(g, size(g))[0] == 3
groups.filter(hd, hd == 'ops') == ['ops'] && hd == 'mycompany.com'
(flag ? 'a' : missing) == 'a' and 'country' in address and {a: 1, 'b': 2}.b == 2
class == 'gold' and order == 'first' and claims['http://schemas/role'] == 'x'
provider == 'google' and claims.provider == 'forged' and not is_system and user == nil and auth == nil
int('3') == 3 and string(3) == '3' and type(groups) == list and double(level) == 1 and bool('TRUE')
timestamp('2020-01-01T00:00:00Z') + duration('1h') > timestamp('2020-01-01T00:30:00Z')
timestamp('2020-03-01T00:00:00Z').getFullYear() == 2020
'\u00e9\x41\101\n' == "éAA\n" // a comment
missing or flag
TRUE
"""
FALSE = """
'ops' in one_group
'mycompany' in hd
is_client_ip_private
missing and not flag
missing?.a == 'x'
hd == nil
"""
NO_VALUE = """
missing != 'x'
nothing != 'x'
not (missing == 'x')
'x' not in missing
address.city != 'Paris'
hd != 1
level != '1'
flag == 1
groups != 'x'
1 not in groups
hd
level
not hd
not hd == 'x'
hd and flag
(hd and flag) == hd
(missing and flag) != true
[missing or not flag] != []
size(missing) == 0
size != 'x'
type != 'x'
len(level) == 0
hd > 1
groups contains 'ops'
!(1 / 0 == nil)
level.x == nil
groups[5] != 'x'
none(missing, # == 'x')
none(groups, # == 1)
size(groups.filter(g, missing or not flag)) > 0
groups.exists_one(g, g)
user.is_system
hd ? true : true
hd not matches hd + '('
"""


def lines(text):
    return text.strip().split("\n")


@pytest.mark.parametrize("text", lines(TRUE))
def test_true(text):
    assert compile_rule(text).test(SCOPE) == (True, None)


@pytest.mark.parametrize("text", lines(FALSE))
def test_false(text):
    assert compile_rule(text).test(SCOPE) == (False, None)


@pytest.mark.parametrize("text", lines(NO_VALUE))
def test_fails_closed_and_says_why_without_showing_claims(text, caplog):
    rule = compile_rule(text)
    value, error = rule.test(SCOPE)
    assert value is None
    assert error and "mycompany" not in error + caplog.text


@pytest.mark.parametrize(
    ("text", "column", "message"),
    [
        ("hd = 'x'", 4, "Compare with =="),
        ("hd == 'x", 7, "never closed"),
        ("a AND b", 3, "lower case"),
        ("a and", 6, "ends too early"),
        ("a inx", 3, "unexpected"),
        ("a order", 3, "unexpected"),
        ("a | upper()", 3, "pipes are not supported"),
        ("hd.lowr() == 'x'", 4, "Did you mean lower"),
        ("len(a, b)", 1, "takes 1"),
        ("# == 1", 1, "only inside"),
        ("a matches '('", 11, "RE2"),
        (r"a matches '\.'", 12, "unknown escape"),
        ("a == 99999999999999999999", 6, "too large"),
        ("(" * 100 + "a" + ")" * 100, 42, "nested deeper"),
    ],
)
def test_an_error_points_at_the_place(text, column, message):
    with pytest.raises(RuleError, match=message) as caught:
        compile_rule(text)
    assert caught.value.column == column
    assert str(caught.value).endswith(" " * (3 + column) + "^")


def test_a_long_chain_of_clauses():
    rule = compile_rule(" or ".join(f"level == {number}" for number in range(300, 0, -1)))
    assert rule.test(SCOPE).value


def test_an_explanation_has_each_clause_with_what_it_saw():
    tried = compile_rule("(hd == 'x' or 'ops' in groups) and not missing").explain(SCOPE)
    assert (tried["value"], tried["error"]) == (None, "missing is missing")
    assert [(each["clause"], each["value"], each["seen"]) for each in tried["clauses"]] == [
        ("hd == 'x'", False, {"hd": "mycompany.com"}),
        ("'ops' in groups", True, {"groups": CLAIMS["groups"]}),
        ("not missing", None, {"missing": None}),
    ]


@pytest.mark.parametrize(
    ("text", "fields"),
    [("a", set()), ("r.a == r['b']", {"a", "b"}), ("r.a == 1 and r[x] == 1", None), ("size(r) == r.a", None)],
)
def test_the_fields_that_a_rule_reads(text, fields):
    assert compile_rule(text).fields_read("r") == fields


def test_threads_do_not_share_variables():
    rule = compile_rule("all(items, # == n)")
    with ThreadPoolExecutor(8) as threads:
        assert all(threads.map(lambda n: rule.test({"n": n, "items": [n] * 200}).value, range(400)))


@given(st.text(), st.sampled_from("'\""))
def test_any_string_stays_a_string(value, quote):
    literal = value.replace("\\", "\\\\").replace(quote, f"\\{quote}").replace("\n", "\\n")
    rule = compile_rule(f"x == {quote}{literal}{quote}")
    assert rule.test({"x": value}).value and not rule.test({"x": value + "!"}).value


def _both(left, word, right):
    """The two spellings of a rule, and its value by three-valued logic."""
    decisive = word == "or"

    def value(scope):
        sides = left[2](scope), right[2](scope)
        return decisive if decisive in sides else None if None in sides else not decisive

    return f"({left[0]} {word} {right[0]})", f"({left[1]} {'||' if decisive else '&&'} {right[1]})", value


def _not(inner):
    return (
        f"not ({inner[0]})",
        f"!({inner[1]})",
        lambda scope: None if inner[2](scope) is None else not inner[2](scope),
    )


def _typed(name, kind, test):
    return lambda scope: test(scope[name]) if type(scope.get(name)) is kind else None


ATOMS = [
    ("b", "b", _typed("b", bool, bool)),
    ("s != 'or'", 's != "or"', _typed("s", str, lambda s: s != "or")),
    ("s startsWith 'a'", "s.startsWith('a')", _typed("s", str, lambda s: s.startswith("a"))),
    ("n not in [1, 2]", "!(n in [1, 2])", _typed("n", int, lambda n: n not in (1, 2))),
    ("n != nil", "has(n)", lambda scope: "n" in scope),
]
FORMULAS = st.recursive(
    st.sampled_from(ATOMS),
    lambda inner: st.builds(_both, inner, st.sampled_from(["and", "or"]), inner) | st.builds(_not, inner),
    max_leaves=6,
)
SCOPES = st.dictionaries(st.sampled_from("bsn"), st.sampled_from([True, False, "or", "and", 1, 3]))


@given(FORMULAS, st.lists(SCOPES, min_size=5, max_size=5))
def test_both_spellings_agree_with_three_valued_logic(formula, scopes):
    core, cel, expected = formula
    for scope in scopes:
        assert compile_rule(core).test(scope).value == compile_rule(cel).test(scope).value == expected(scope)


PIECES = "a b.c 1 -2.5 'x' nil true ( ) [ ] { } , : ? ?. ?? . # not ! and or in == < + - * / any len has map matches"


@given(st.lists(st.sampled_from(PIECES.split()), min_size=1, max_size=9).map(" ".join) | st.text(min_size=1))
def test_fuzz_any_text_compiles_or_is_refused(text):
    try:
        rule = compile_rule(text)
    except ValueError as error:
        assert isinstance(error, RuleError) or not text.strip()
    else:
        assert rule.explain({"a": [1], "b": {"c": "x"}})["value"] in (True, False, None)
