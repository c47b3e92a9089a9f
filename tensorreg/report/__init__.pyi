from tensorreg.report.methods import methods_paragraph as methods_paragraph
from tensorreg.report.page import Page as Page
from tensorreg.report.reading import Reading as Reading
from tensorreg.report.supervised import supervised_page as supervised_page
