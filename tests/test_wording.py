import pytest

from npil_jax.wording import flag, flags_only


@pytest.mark.parametrize(
    ("option", "value", "typed", "in_python"),
    [
        ("max_gap", None, "--max-gap", "max_gap="),
        ("ends", "leave", "--ends leave", "ends='leave'"),
        ("repair", True, "--repair", "repair=True"),
        ("dayfirst", False, "--no-dayfirst", "dayfirst=False"),
        ("kinds", {"gas (m3)": "register"}, "--kinds 'gas (m3)=register'", "kinds={'gas (m3)': 'register'}"),
    ],
)
def test_only_users_of_python_are_told_its_spelling(option, value, typed, in_python):
    with flags_only():
        assert flag(option, value) == typed
    assert flag(option, value) == f"{typed} ({in_python} in Python)"
