// The unit square, with unstructured triangles. To write square.msh: gmsh -2 square.geo
SetFactory("OpenCASCADE");
DefineConstant[size = 0.02];

Rectangle(1) = {0, 0, 0, 1, 1};
Physical Surface("square", 1) = {1};
Physical Curve("south", 1) = {1};
Physical Curve("east", 2) = {2};
Physical Curve("north", 3) = {3};
Physical Curve("west", 4) = {4};
MeshSize{ PointsOf{ Surface{1}; } } = size;
