"""Fails on a field that the SDK's class for an answer does not have."""

import stripe

_SDK = stripe.StripeClient("sk_test_never_sent")


def check_shape(answer):
    if isinstance(answer, dict):
        _check(_SDK.deserialize(answer, api_mode="V1"))
    return answer


def _check(value):
    if isinstance(value, list):
        for entry in value:
            _check(entry)
    elif isinstance(value, stripe.StripeObject):
        sdk_class = type(value)
        # Metadata and the like stay plain StripeObjects, which can have any field.
        typed = sdk_class not in (stripe.StripeObject, stripe.ListObject)
        for name in value.to_dict():
            assert not typed or name in sdk_class.__annotations__, f"{sdk_class} has no {name}"
            _check(value[name])
