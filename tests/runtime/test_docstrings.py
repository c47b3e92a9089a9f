import pytest

from tensorreg.runtime.docstrings import documented, entries


@documented()
class Plain:
    """A model.

    Parameters
    ----------
    rank : int
        Its own rank.

        A second paragraph.
    device : str
        Its own device.
    verbose, random_state

    Attributes
    ----------
    mode_names_, mode_labels_

    Examples
    --------
    >>> print("device")
    device
    """

    def fit(self, X, y):
        """Fit.

        Parameters
        ----------
        X
        y : array
            Its own outcome.
        """


def test_bare_names_get_the_shared_text_and_the_rest_is_kept():
    assert "verbose : bool\n    Whether to show a progress bar.\nrandom_state : " in Plain.__doc__
    assert "Its own rank.\n\n    A second paragraph.\ndevice : str" in Plain.__doc__
    assert Plain.__doc__.count("mode_names_") == 1
    assert Plain.__doc__.endswith('Examples\n--------\n>>> print("device")\ndevice')
    assert "along axis 0" in Plain.fit.__doc__


def test_a_sibling_s_text_comes_before_the_shared_one():
    @documented(Plain)
    class Tuned:
        """Parameters
        ----------
        rank, device, cv
        """

        def fit(self, y):
            """Parameters
            ----------
            y
            """

    described = entries(Tuned.__doc__)
    assert described["Parameters", "rank"].endswith("A second paragraph.")
    assert described["Parameters", "device"].endswith("Its own device.")
    assert "folds" in described["Parameters", "cv"]
    assert "Its own outcome." in Tuned.fit.__doc__


def test_a_name_without_text_is_an_error():
    def function(typo):
        """Parameters
        ----------
        typo
        """

    with pytest.raises(LookupError, match="'typo'"):
        documented()(function)
