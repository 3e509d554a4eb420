"""The console as an operator finds things on it: by role and name."""

from playwright.async_api import expect


def group(page, name):
    """A tile of the strip, or a lane of a timeline."""
    return page.get_by_role("group", name=name, exact=True)


def panel(page, name):
    return page.get_by_role("region", name=name, exact=True)


async def visit(page, view):
    await page.get_by_role("navigation").get_by_role("link", name=view).click()


async def press(scope, name):
    await scope.get_by_role("button", name=name).click()


async def confirm(page, verb):
    await press(page.get_by_role("dialog"), verb)
    await expect(page.get_by_role("dialog")).to_have_count(0)


def forgive(complaints, words):
    """Chromium logs each refused or broken request as an error."""
    complaints[:] = [each for each in complaints if not (each.startswith("Failed to load") and words in each)]
